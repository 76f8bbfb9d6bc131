"""Working out, from a sample, all the flags that a file needs."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from oncewatch.job.reading.advice import roles
from oncewatch.job.reading.advice.clears import history_doubt, state_doubts
from oncewatch.job.reading.advice.kinds import log_kind, standard_of
from oncewatch.job.reading.advice.sample import Doubt, Sample, sample_of
from oncewatch.job.reading.advice.times import (
    cells_of,
    holds_times,
    rest_of_time,
    time_candidates,
    time_doubts,
)
from oncewatch.job.reading.events.columns import ColumnChooser, Layout, find_column
from oncewatch.job.reading.formats.delimited import DelimitedTable
from oncewatch.job.reading.formats.encodings import EncodingInDoubtError
from oncewatch.job.reading.formats.jsonfile import JsonTable
from oncewatch.job.reading.formats.opening import open_tables
from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.formats.table import Table
from oncewatch.job.reading.formats.workbook import SheetsInDoubtError
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.presets import PRESETS
from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import fold, quoted
from oncewatch.rules.selectors import Cleared, token

_OPPOSITES = (
    ("down", "up"), ("fail", "ok"), ("backwardtransition", "established"), ("offline", "online"),
    ("disconnected|lost.?contact", "connected"), ("lost", "regained"),
)  # fmt: skip


@dataclass
class Survey:
    """What a sample of a file shows about how to read it.

    `options` gain the flags of each likely doubt. Without rules, there is no `locator`.

    `choices` has, for each role, its column and the reason. `table` is the file's first.
    """

    path: Path
    options: ReadOptions
    locator: Locator | None
    doubts: list[Doubt] = field(default_factory=list)
    choices: dict[str, tuple[str, str]] = field(default_factory=dict)
    locations: list[str] = field(default_factory=list)
    _taken: set[str] = field(default_factory=set, init=False)

    def __post_init__(self) -> None:
        """Raises a UsageError if no flag would open the file."""
        self.table, self.sample = self._open()
        self._choose_time()
        self._choose_alarm()
        self._choose_locations()
        with suppress(UsageError):
            self._choose_clears(self.layout(), self.sample)

    @property
    def flags(self) -> list[str]:
        return [flag for doubt in self.doubts if doubt.is_likely for flag in doubt.flags]

    def chooser(self) -> ColumnChooser:
        locations = self.locations or (self.locator.columns if self.locator else [])
        return ColumnChooser(self.options, locations, self.locator.fields if self.locator else [])

    def layout(self) -> Layout:
        return self.chooser().choose(list(self.sample.cells), is_log=self.table.is_log)

    def _note(self, doubt: Doubt) -> None:
        self.doubts.append(doubt)
        pairs = zip(doubt.flags[::2], doubt.flags[1::2], strict=True) if doubt.is_likely else ()
        for flag, value in pairs:
            self.options = _with_flag(self.options, flag, value)

    def _open(self) -> tuple[Table, Sample]:
        while True:
            # An archive's file lasts only as long as this does.
            self._tables = open_tables(
                Source.of(self.path, True), self.options, self.chooser().is_known
            )
            try:
                table = next((table for table in self._tables if table.columns), None)
                if table is None:
                    raise UsageError(f"{self.path} holds no records")
                sample = sample_of(table, self.options)
                if not (doubt := self._other_kind(table, sample)):
                    return table, sample
            except EncodingInDoubtError as error:
                guesses = " or ".join(error.guesses)
                text = f"it is not UTF-8, and could be {guesses}; check how its names read with"
                doubt = Doubt(text, ["--encoding", error.guesses[0]])
            except SheetsInDoubtError as error:
                flags = [part for sheet in error.sheets for part in ("--sheet", sheet)]
                doubt = Doubt("several sheets hold alarms; to read them all, give", flags)
            except UsageError:
                with Source.of(self.path).open() as (content, _):
                    doubt = None if self.options.preset else standard_of(content.read(1 << 16))
                if doubt is None:
                    raise
            self._note(doubt)

    def _other_kind(self, table: Table, sample: Sample) -> Doubt | None:
        if self.options.preset or self.options.extract:
            return None
        is_mapped = self.options.maps.keys() & {"time", "alarm"}
        if isinstance(table, JsonTable) and table.text and not is_mapped:
            return standard_of(next(table.text.chunks())[: 1 << 16])
        if (
            isinstance(table, DelimitedTable)
            and sum(map(self.chooser().is_known, table.columns)) < 2
        ):
            times = time_candidates(sample, self.options) if len(table.columns) > 1 else []
            fit = len(cells_of(sample, times[0])) / (sample.size + sample.unsplit) if times else 0
            return log_kind(next(table.text.chunks()), fit)
        return None

    def _choose_time(self) -> None:
        sample, options = self.sample, self.options
        candidates = time_candidates(sample, options)
        try:
            chosen = self.chooser().time(list(sample.cells))
            why = self._why_kept("time")
        except UsageError:
            chosen, why = (), ""
        is_settled, doubt = "time" in options.maps or options.preset, None
        if not chosen or not (is_settled or holds_times(sample, chosen, options)):
            if not candidates:
                self._note(
                    Doubt("no column holds times; name one with", ["--map", "time=COLUMN"], False)
                )
                return
            chosen, why = candidates[0], "it holds times"
            others = ["+".join(other) for other in candidates[1:]]
            text = f"the time may also be in {quoted(others)}, but" if others else "the time"
            doubt = Doubt(f"{text} seems to need", ["--map", f"time={'+'.join(chosen)}"])
        if rest := rest_of_time(sample, chosen, options):
            rest.is_likely = bool(doubt) or not is_settled
            doubt = rest if rest.flags else doubt
            self.doubts += [] if rest.flags else [rest]
        if doubt:
            self._note(doubt)
            with suppress(UsageError):
                chosen = self.chooser().time(list(sample.cells))
        self._taken = {column for columns in (chosen, *candidates) for column in columns}
        self.choices["time"] = "+".join(chosen), why
        for doubt in time_doubts(sample, chosen, self.path, self.options):
            self._note(doubt)

    def _choose_alarm(self) -> None:
        sample, maps = self.sample, self.options.maps
        placed = [column for name, column in maps.items() if name != "alarm"]
        taken = self._taken | {
            column for column in sample.cells if fold(column) in map(fold, placed)
        }
        named = [name for rule in self.locator.rules for name in rule.named] if self.locator else []
        candidates = roles.alarm_candidates(sample, taken, named, roles.has_named_place(sample))
        try:
            kept = self.chooser().alarm(list(sample.cells), [c for c in sample.cells if c in taken])
        except UsageError:
            kept = ""
        is_settled = "alarm" in maps or bool(self.options.preset)
        if fold(kept) == "alarm" and not is_settled:
            layout = Layout(tuple(taken), kept, None, {}, (), ())
            if doubt := roles.alarm_doubt(sample, layout, self.options, self.locator):
                self._note(doubt)
                kept = self.options.maps["alarm"]
            is_settled = True
        if kept and (is_settled or not candidates or candidates[0][0] == kept):
            self.choices["alarm"] = kept, self._why_kept("alarm")
        elif candidates:
            self.choices["alarm"] = candidates[0]
            others = [column for column, _ in candidates[1:4]]
            text = f"the alarm may also be in {quoted(others)}, but" if others else "the alarm"
            self._note(Doubt(f"{text} seems to need", ["--map", f"alarm={candidates[0][0]}"]))
        else:
            self._note(
                Doubt("no column names an alarm; name one with", ["--map", "alarm=COLUMN"], False)
            )
            return
        self._taken.add(column := self.choices["alarm"][0])
        if self.table.is_log and named and not set(map(fold, sample.filled(column))) & set(named):
            self._find_in_messages(named)

    def _find_in_messages(self, named: Sequence[str]) -> None:
        text = fold(" ".join(self.sample.filled("message")))
        if found := [name for name in dict.fromkeys(named) if len(name) > 3 and name in text]:
            names = "|".join(
                re.escape(name).replace("\\ ", " ") for name in sorted(found, key=len)[::-1]
            )
            flags = ["--extract", f"message=(?i)(?P<alarm>{names})"]
            self._note(
                Doubt("the rules' alarms are within the messages, and can be found by", flags)
            )

    def _choose_locations(self) -> None:
        sample, maps = self.sample, self.options.maps
        if self.options.preset == "syslog" and not sample.filled("host"):
            text = "the lines name no host; if each file is named after its device, give"
            self._note(Doubt(text, ["--extract", "file=(?P<host>[^.]+)"]))
            self.sample = sample = sample_of(self.table, self.options)
        if self.options.preset:
            candidates = [(PRESETS[self.options.preset].location, "the preset gives it")]
        else:
            candidates = roles.place_candidates(sample, self._taken)
        if self.locator is None:
            self.locations = [fold(column) for column, _ in candidates[:1]]
            for column, why in candidates[:1]:
                self.choices["location"] = column, why
                text = f"rules can count by {column!r}; if they call it, say, 'site', give"
                self._note(Doubt(text, ["--map", f"site={column}"], False))
            return
        for name in self.locator.columns:
            with suppress(UsageError):
                self.choices[name] = (
                    find_column(maps.get(name, name), list(sample.cells)) or "",
                    ("--map says so" if name in maps else "the rules name it"),
                )
                self._taken.add(self.choices[name][0])
        while missing := [
            name for name in self.locator.missing(self.choices) if name not in self.locations
        ]:
            self.locations.append(name := missing[0])
            if not self.options.preset:
                candidates = roles.place_candidates(sample, self._taken, name)
            self._choose_location(
                name, [found for found in candidates if found[0] not in self._taken]
            )
        self.locations = [name for name in self.locator.columns if name in self.choices]

    def _choose_location(self, name: str, candidates: Sequence[tuple[str, str]]) -> None:
        if not candidates:
            text = f"no column seems to be the {name!r} that the rules need; give --inventory, or"
            self._note(Doubt(text, ["--map", f"{name}=COLUMN"], False))
            return
        self.choices[name], column = candidates[0], candidates[0][0]
        self._taken.add(column)
        flags = ["--map", f"{name}={column}"]
        if name.isidentifier() and (key := roles.key_in_path(self.sample.filled(column))):
            flags = ["--extract", f"{column}={key}=(?P<{name}>[^,]+)"]
        others = [other for other, _ in candidates[1:4]]
        text = f"the {name!r} may also be in {quoted(others)}, but" if others else f"the {name!r}"
        self._note(Doubt(f"{text} seems to need", flags))
        self.sample = sample_of(self.table, self.options) if "--extract" in flags else self.sample

    def _choose_clears(self, layout: Layout, sample: Sample) -> None:
        if not (self.options.preset or self.table.is_log):
            history = history_doubt(sample, layout)
            is_history = history and history.is_likely
            states = [] if is_history else state_doubts(sample, layout)[:3]
            for doubt in [*filter(None, [history]), *states]:
                self._note(doubt)
        named = {name for rule in self.locator.rules for name in rule.named} if self.locator else ()
        for raised, clear in _opposites(set(sample.filled(layout.alarm))):
            if fold(clear) not in layout.pairs:
                text = f"rules can take {clear!r} for the clear of {raised!r}, with"
                is_needed = token(Cleared(raised)) in named and token(clear) not in named
                self._note(Doubt(text, ["--pair", f"{raised}={clear}"], is_needed))

    def _why_kept(self, role: str) -> str:
        if role in self.options.maps:
            return "--map says so"
        return "the preset gives it" if self.options.preset else "that is a usual name for it"


def _opposites(names: set[str]) -> Iterator[tuple[str, str]]:
    spelled = {name.lower(): name for name in names}
    for name in sorted(names)[:1000]:
        for raising, clearing in _OPPOSITES:
            other = re.sub(raising, clearing, name.lower())
            if other != name.lower() and other in spelled and len(name) < 60:
                yield name, spelled[other]


def _with_flag(options: ReadOptions, flag: str, value: str) -> ReadOptions:
    name, (left, _, right) = flag[2:].replace("-", "_"), value.partition("=")
    changed: Any = int(value) if name == "year" else value
    if name == "map":
        name, changed = "maps", {**options.maps, fold(left): right}
    elif isinstance(earlier := getattr(options, name), tuple):
        changed = (*earlier, value if name == "sheet" else (left, right))
    return replace(options, **{name: changed})
