"""Reading a whole bounded input, and accounting for each of its records."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from oncewatch.job.reading.advice.errors import advised, with_fixes
from oncewatch.job.reading.events.decoder import Decoded
from oncewatch.job.reading.files import FileReader
from oncewatch.job.reading.rotation import order_written
from oncewatch.job.terminal import Meter, say
from oncewatch.operators.batches.events import digest
from oncewatch.operators.records import Reject
from oncewatch.rules.errors import FlagError
from oncewatch.rules.model import Rule
from oncewatch.rules.names import near_spellings, quoted
from oncewatch.rules.network.topology import unknown_nodes_warning
from oncewatch.rules.selectors import Alarm, Cleared, Selector, Step, token

_MAX_ALARM_NAMES = 50_000


@dataclass
class Intake:
    """The account of an input: how many of its records were used, ignored or rejected."""

    records: int = 0
    ignored: int = 0
    duplicates: int = 0
    rejected: Counter[str] = field(default_factory=Counter)
    examples: dict[str, Reject] = field(default_factory=dict)
    unknown_locations: int = 0
    unknown_nodes: int = 0
    first: int | None = None
    last: int | None = None
    alarms: dict[int, Alarm] = field(default_factory=dict)
    fitted: set[int] = field(default_factory=set)
    """The digests of the selectors that some record fits."""
    pending: dict[str, int] = field(default_factory=dict)
    """By rule, the deadlines after the last event."""

    @property
    def used(self) -> int:
        return self.records - self.ignored - self.duplicates - self.rejected.total()

    def account(self) -> dict[str, int]:
        """Return what became of the records."""
        kinds = {"used": self.used, "ignored": self.ignored, "duplicate": self.duplicates}
        return {"read": self.records, **kinds, "rejected": self.rejected.total()}

    def read(self, reader: FileReader, meter: Meter) -> Iterator[Decoded]:
        """Yield every block of the input. It is a UsageError if no record can be read."""
        done, total = 0, sum(path.stat().st_size for path in reader.paths)
        for path in (paths := sorted(reader.paths, key=lambda own: order_written(str(own)))):
            size = path.stat().st_size
            for piece in advised(reader, path):
                self._add(piece.decoded)
                meter.update(
                    f"Reading: {self.records:,} records", (done + piece.share * size) / total
                )
                yield piece.decoded
            done += size
        if self.last is None:
            causes = "; ".join(self.causes())
            causes = causes or ("no line has an alarm" if self.records else "the input has none")
            raise with_fixes(FlagError(f"no record could be read: {causes}"), reader, paths[0])
        reader.check_fields()

    def warnings(self, rules: Sequence[Rule]) -> Iterator[str]:
        """Point out what was rejected, and each rule with a step that never appears."""
        yield from self.causes()
        if self.unknown_locations:
            yield f"the inventory lacks {self.unknown_locations:,} locations; see rejects/"
        if self.unknown_nodes:
            yield unknown_nodes_warning(self.unknown_nodes)
        names = [alarm for alarm in self.alarms.values() if isinstance(alarm, str)]
        seen = self.fitted.union(self.alarms)

        def absent(steps: Sequence[Step]) -> list[str]:
            return [
                _with_hint(s, names) for s in dict.fromkeys(steps) if digest(token(s)) not in seen
            ]

        for rule in rules:
            if lacking := absent(rule.episode.sequence):
                yield f"rule {rule.name!r} cannot match: the input never has {', '.join(lacking)}"
                continue
            after = [rule.episode.not_followed_by.step] if rule.episode.not_followed_by else []
            for key, steps in (
                ("not_followed_by", after),
                ("until", list(dict.fromkeys(rule.until))),
            ):
                if steps and len(lacking := absent(steps)) == len(steps):
                    cause = f"the input never has {', '.join(lacking)}"
                    yield f"{key!r} of rule {rule.name!r} ends nothing: {cause}"

    def causes(self) -> Iterator[str]:
        for reason, first in self.examples.items():
            where = f"first at {first.source}: {first.detail}"
            yield f"{self.rejected[reason]:,} rejected as {reason}, {where}"

    def _add(self, decoded: Decoded) -> None:
        self.records += decoded.records
        self.ignored += decoded.ignored
        self.unknown_locations += len(decoded.notices)
        for reject in decoded.rejects:
            self.rejected[reject.reason] += 1
            self.examples.setdefault(reject.reason, reject)
        if len(decoded.times):
            first, last = int(decoded.times.min()), int(decoded.times.max())
            self.first = first if self.first is None else min(first, self.first)
            self.last = last if self.last is None else max(last, self.last)
        alarms = decoded.alarms
        if len(self.alarms) > _MAX_ALARM_NAMES:
            alarms = {n: alarms[n] for n in alarms.keys() & decoded.batch.events["alarm"].tolist()}
        self.alarms.update(alarms)
        self.fitted.update(*decoded.batch.listed_fits()[1])


def _with_hint(alarm: Step, names: list[str]) -> str:
    if isinstance(alarm, Selector):
        return f"an event that fits {str(alarm)!r}"
    if isinstance(alarm, Cleared):
        return f"a clear of {alarm.alarm!r} (see --clear-when, --pair and --map cleared_at)"
    near = near_spellings(alarm, names)
    return f"{alarm!r} (but has {quoted(near)})" if near else repr(alarm)


def show_choices(choices: dict[str, list[str]]) -> None:
    for how, files in choices.items():
        others = f" and {len(files) - 1:,} more" if files[1:] else ""
        say(f"{files[0]}{others}: {how}")
