"""Deciding which of the changed files to take up, and saying what became of each."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path

from oncewatch.job.live.changes.files import WatchedFile, digest_of
from oncewatch.job.live.changes.rulefiles import WatchedRules, joint_digest, rule_paths
from oncewatch.job.live.fit import check_fit
from oncewatch.job.plan import Plan, check_maps
from oncewatch.job.reading.inventory import load_inventory
from oncewatch.job.reading.maintenance import check_maintenance, load_maintenance
from oncewatch.job.reading.topology import load_topology
from oncewatch.job.settings import TABLES, Settings
from oncewatch.operators.records import Note
from oncewatch.rules.changes import UNCHANGED, effects, outline_of
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule
from oncewatch.rules.network.inventory import check_inventory
from oncewatch.rules.parsing.files import pack_names
from oncewatch.rules.parsing.loader import load_rules, load_sound_rules
from oncewatch.rules.rulebook import check_tables

_RECHECK_MS = 3000
_RETRY_MS = 15_000
_WAITED_MS = 6000
_RESTLESS_MS = 15_000
_QUOTED_CHARS = 2000


def watched_paths(settings: Settings) -> dict[str, Path]:
    """Return the files by their settings' names. A pack cannot change."""
    is_pack = settings.rules in pack_names() and not Path(settings.rules).is_file()
    rules = None if is_pack else Path(settings.rules)
    paths = {"rules": rules} | {name: getattr(settings, name) for name in TABLES}
    return {name: path.absolute() for name, path in paths.items() if path}


def digests_of(paths: Mapping[str, Path]) -> dict[str, str]:
    """Return a digest of each file. One that cannot be read is reported when it is loaded."""

    def of_file(path: Path) -> str:
        with suppress(OSError):
            return digest_of(path.read_bytes())
        return ""

    return {
        name: joint_digest({own: of_file(own) for own in rule_paths(path)})
        if name == "rules"
        else of_file(path)
        for name, path in paths.items()
    }


class Watcher:
    """Loads the watched files again when they change.

    `plan` was made from the `paths` when they had the `digests`. Time is an argument.

    Files that change together are tried together, and then without those that are at fault. A
    plan that is the first to have pages is given to `prepare`, which may refuse it.
    """

    def __init__(
        self,
        settings: Settings,
        paths: Mapping[str, Path],
        plan: Plan,
        digests: Mapping[str, str],
        log: Callable[[str], None],
        prepare: Callable[[Plan], None] = lambda _: None,
    ) -> None:
        self.plan = plan
        self.refused: dict[str, str] = {}
        """By a file's name, why the job does not go by it."""
        self._settings = settings
        self._files: dict[str, WatchedFile | WatchedRules] = {
            name: WatchedRules(path, digests[name])
            if name == "rules"
            else WatchedFile(path, digests[name], True)
            for name, path in paths.items()
        }
        self._log, self._prepare = log, prepare
        self._tried: object = None
        self._retry_at = 0
        self._pending_since: int | None = None

    @property
    def digests(self) -> dict[str, str]:
        return {name: file.accepted for name, file in self._files.items()}

    def look(self, wall: int) -> bool:
        """Return whether there is a new plan."""
        settled = {name: file.look(wall) for name, file in self._files.items()}
        changed = [name for name, file in self._files.items() if file.digest != file.accepted]
        ready = [name for name in changed if settled[name]]
        self._pending_since = (self._pending_since or wall) if ready != changed else None
        waited_ms = wall - (self._pending_since or wall)
        if self._pending_since and waited_ms < _WAITED_MS:
            return False
        faults = {name: self.refused[name] for name in changed if name in self.refused}
        if waited_ms >= _RESTLESS_MS:
            faults |= {n: f"{self._files[n].path} keeps changing" for n in {*changed} - {*ready}}
        signs = [(name in ready, file.stamp) for name, file in self._files.items()]
        if not ready or (signs == self._tried and wall < self._retry_at):
            self._report(faults)
            return False
        before, whole = self.plan, []
        for name in ready:
            try:
                self._files[name].check_whole()
                whole.append(name)
            except UsageError as error:
                faults[name] = str(error)
        # A writer may finish, or the input gain a column, while the files stay as they are.
        self._tried, self._retry_at = signs, wall + (_RECHECK_MS if whole != ready else _RETRY_MS)
        self._try(whole, faults)
        if "rules" in ready and "rules" in faults:
            self._try_sound_rules()
        self._report(faults)
        return self.plan is not before

    def _try(self, names: list[str], faults: dict[str, str]) -> None:
        for some in _subsets(names):
            try:
                plan = self._load(some)
            except Exception as error:  # No file may put the job in a restart loop.
                cause = str(error) if isinstance(error, UsageError) else repr(error)
                faults |= dict.fromkeys(some, cause[:_QUOTED_CHARS])
                continue
            if not any(self._files[name].has_moved_on for name in some):
                self._accept(plan, some)
            self._tried = None
            for name in some:
                faults.pop(name, None)
            return

    def _try_sound_rules(self) -> None:
        """One team's broken file must not hold up another's change."""
        own = self._files["rules"]
        if isinstance(own, WatchedRules) and own.has_several:
            with suppress(Exception):  # The cause has been found with all the files.
                rules = load_sound_rules(own.path, self.plan.rules, own.faults())
                if rules != list(self.plan.rules) and not own.has_moved_on:
                    self._accept(self._load((), rules), ())
                    own.accepted = ""  # No state of the files gives these rules.

    def _load(self, names: Collection[str], rules: Sequence[Rule] = ()) -> Plan:
        old, files, options = self.plan, self._files, self._settings.reading
        rules = load_rules(files["rules"].path) if "rules" in names else rules or old.rules
        inventory, maintenance = old.inventory, old.maintenance
        if "inventory" in names:
            inventory = load_inventory(files["inventory"].path, rules, options, check=False)
        check_inventory(rules, inventory)
        # Which of its columns are locations depends on the other two.
        if (own := files.get("maintenance")) and (
            "maintenance" in names or own.digest == own.accepted
        ):
            maintenance = load_maintenance(own.path, rules, inventory, options)
            if own.has_moved_on:
                raise UsageError(f"{own.path} keeps changing")
        elif maintenance:
            check_maintenance(maintenance.rows, rules)
        topology = old.topology
        if "topology" in names:
            topology = load_topology(files["topology"].path, self._settings.core, options)
        check_maps(self._settings, plan := Plan(rules, inventory, maintenance, topology))
        check_tables(plan)
        if rules is not old.rules or inventory is not old.inventory:
            check_fit(self._settings, plan, old)
        if plan.has_pages and not old.has_pages:
            self._prepare(plan)
        return plan

    def _accept(self, plan: Plan, names: Collection[str]) -> None:
        for name in names:
            file = self._files[name]
            file.accepted = file.digest
            self._log(Note(f"reloaded {file.path}"))
        for effect in effects(list(map(outline_of, self.plan.rules)), plan.rules):
            if effect.change != UNCHANGED:
                self._log(Note(effect))
        for warning in plan.warnings():
            self._log(warning)
        self.plan = plan

    def _report(self, faults: dict[str, str]) -> None:
        for name, fault in faults.items():
            if fault != self.refused.get(name):
                for line in fault.splitlines():
                    self._log(f"not reloaded, so the job goes on with the {name} it had: {line}")
        self.refused = faults


def _subsets(names: list[str]) -> Iterator[tuple[str, ...]]:
    for size in range(len(names), 0, -1):
        yield from combinations(names, size)
