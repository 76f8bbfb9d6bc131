"""From a block of records to events. Every record comes out used, ignored or rejected."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.events.batches import Batch
from oncewatch.job.reading.events.clears import (
    alarm_names,
    clear_times,
    marked,
    raised_names,
    spans_of,
)
from oncewatch.job.reading.events.columns import Layout
from oncewatch.job.reading.events.known import KnownLocations
from oncewatch.job.reading.events.references import References
from oncewatch.job.reading.events.ties import TieFinder
from oncewatch.job.reading.events.timecolumn import Milliseconds, TimeReader
from oncewatch.job.reading.formats.cells import coded, encoded, texts, trimmed
from oncewatch.job.reading.formats.table import Block
from oncewatch.operators.arrays import Numbers
from oncewatch.operators.batches.events import EVENT, SPAN, Origin, digest, digests
from oncewatch.operators.counting.locator import Locations, Locator
from oncewatch.operators.counting.selecting import Fits, Selecting
from oncewatch.operators.records import Reject
from oncewatch.rules.names import fold
from oncewatch.rules.network.keys import numbered, strings
from oncewatch.rules.selectors import Alarm, token

_LINES_OF_A_BANNER = 20
_MAX_NOTICES = 1_000_000


@dataclass
class Decoded:
    """A block's events, with an account of all its records.

    `rows` are those of the `block` that have a time and an alarm, named by a rule or not. One that
    is both a raise and a clear is there twice, and once more if it has a `SPAN`.

    `used` marks those among them that are the batch's events. `values` are theirs in the columns
    that a `where` names, if every alarm is kept.
    """

    batch: Batch
    block: Block
    records: int
    ignored: int
    rejects: list[Reject]
    notices: list[Reject]
    rows: NDArray[np.intp]
    used: NDArray[np.bool_]
    times: Milliseconds
    alarms: dict[int, Alarm]
    values: dict[str, pa.Array]


@lru_cache(maxsize=1 << 16)
def _digest_of(alarm: Alarm) -> int:
    return digest(token(alarm))


def combine(
    columns: Sequence[pa.Array], rows: NDArray[np.intp]
) -> tuple[NDArray[np.int32], list[pa.Array]]:
    """Number the combinations of values that `columns` have in `rows`, and return their columns."""
    numbers, combinations = np.zeros(len(rows), np.int32), list[pa.Array]()
    for column in columns:
        indexes, values = encoded(column.take(rows))
        if combinations:
            indexes, found = numbered(pa.array(numbers.astype(np.int64) * len(values) + indexes))
            earlier, own = np.divmod(found.to_numpy(), max(1, len(values)))
            combinations, values = [other.take(earlier) for other in combinations], values.take(own)
        numbers = indexes
        combinations.append(values)
    return numbers, combinations


class Decoder:
    """With `every_alarm`, no alarm is ignored; that is for the tools that explore a history.

    If it `remembers` locations, a batch's slots are those of all the input so far. That is much
    quicker where the batches will be joined.
    """

    def __init__(
        self,
        locator: Locator,
        every_alarm: bool = False,
        remembers: bool = False,
        references: References | None = None,
    ) -> None:
        self._locator, self._known = locator, KnownLocations(locator) if remembers else None
        self._every_alarm = every_alarm
        self.ties = TieFinder(locator)
        self._noticed: set[str] = set()
        self._selecting = Selecting(locator.rules)
        self._ending = digests(step for rule in locator.rules for step in rule.endings)
        self.references = references or References()
        self.unseen = set(locator.fields)
        """The columns of a `where` that nothing has had yet."""
        self._missed: dict[str, bool] = {}
        self._lines_until_warning: int | None = _LINES_OF_A_BANNER

    def warnings(self) -> Iterator[str]:
        """Say each once: ties, no line with an alarm, and no record with a column of a `where`."""
        yield from self.ties.warnings()
        if self._lines_until_warning is not None and self._lines_until_warning <= 0:
            self._lines_until_warning = None
            yield "no line so far has had an alarm; see what `oncewatch inspect` makes of them"
        for column in sorted(self.unseen.intersection(self._missed)):
            if not self._missed[column]:
                self._missed[column] = True
                yield f"no record so far has the column {column!r}, so a 'where' finds it empty"

    def decode(
        self, block: Block, origin: Origin, layout: Layout, time_reader: TimeReader
    ) -> Decoded:
        records, unsplit = len(block.positions) + len(block.rejects) + block.ignored, block.rejects
        block = without_ignored(block, layout)
        size = len(block.positions)
        if self._lines_until_warning is not None and layout.is_log:
            self._lines_until_warning = None if size else self._lines_until_warning - records
        own, times, names, alarms, faults = _events(block, layout, time_reader)
        first_span, lengths = len(own), own[:0]
        if layout.cleared_at and self._ending:
            may_end = np.array(
                [bool(f & self._ending) for f in self._selecting.by_name(alarms)], bool
            )
            spanned, clears, lengths = spans_of(own, times, names, may_end, list(faults))
            own, names = np.append(own, spanned), np.append(names, clears)
            times = np.append(times, times[spanned])
        whole, block = block, block.take(own) if len(own) > size else block
        valid = np.ones(len(times), bool)
        valid[list(faults)] = False

        codes = list(map(_digest_of, alarms))
        fits = self._selecting.by_name(alarms)
        rows = np.flatnonzero(valid & self._are_kept(fits).take(names))
        matches, values = names[rows], self._values(block, layout, rows)
        if values and len(rows):
            cells = {name: encoded(column) for name, column in values.items()}
            matches, fits = self._selecting.by_values(matches, fits, cells)
            kept = self._are_kept(fits)[matches]
            if len(lengths):
                kept &= (rows < first_span) | np.array([bool(f & self._ending) for f in fits])[
                    matches
                ]
            rows, matches = rows[kept], matches[kept]
        named = self._locator.alarms.values()
        numbers, located, edition = self._locate(block, layout, rows)

        notices, keys, known = [], located.slots.columns[::2], len(located.slots)
        if any(k.null_count for k in keys) or any(k.null_count < known for k in located.unknown):
            wanted = [[self._every_alarm or not own.isdisjoint(f) for own in named] for f in fits]
            concerns = np.array(wanted, bool).reshape(len(fits), len(named))[matches]
            has_key = np.array([key.is_valid().to_numpy() for key in keys]).T[numbers]
            lost = np.flatnonzero(~(concerns & has_key).any(axis=1))
            why = cache(partial(self._locator.why_not, located))
            lacks = map(why, numbers[lost].tolist(), concerns[lost].argmax(axis=1).tolist())
            faults.update(zip(rows[lost].tolist(), lacks, strict=True))
            rows, matches, numbers, concerns = (
                np.delete(x, lost, 0) for x in (rows, matches, numbers, concerns)
            )
            if self._every_alarm:
                values = self._values(block, layout, rows)
            for notice, index in self._unknown(located, numbers, concerns):
                notices.append(_reject(block, origin, int(rows[index]), *notice))

        events = np.zeros(len(rows), EVENT)
        events["time"], events["position"] = times[rows], block.positions[rows]
        seconds = events["position"][rows.searchsorted(size) :]
        np.invert(seconds, out=seconds)
        events["alarm"] = np.array(codes, np.int64)[names[rows]]
        if layout.id:
            indexes, ids = coded(block.columns[layout.id].take(rows))
            events["id"] = np.array([digest(text) if text else 0 for text in ids], np.int64)[
                indexes
            ]
        spans = slice(rows.searchsorted(first_span), None)
        events["id"][spans], events["position"][spans] = SPAN, ~lengths[rows[spans] - first_span]
        faults = {int(own[row]): fault for row, fault in faults.items()}
        rejects = unsplit + [_reject(whole, origin, row, *faults[row]) for row in sorted(faults)]
        is_used, is_counted = np.zeros(len(times), bool), np.zeros(size, bool)
        is_used[rows] = is_counted[own[rows]] = True
        is_counted[list(faults)] = False
        good = valid if faults else slice(None)
        seen = np.flatnonzero(np.bincount(names[good][: len(names[good]) - len(lengths)])).tolist()
        noted = self._selecting.noted(matches, fits)
        batch = Batch(origin, events, numbers, located.slots, noted, edition)
        if not self._every_alarm:
            self.ties.look(batch.take(slice(spans.start)) if len(lengths) else batch)
        return Decoded(
            batch,
            whole,
            records=records,
            ignored=records - len(rejects) - np.count_nonzero(is_counted),
            rejects=rejects,
            notices=notices,
            rows=own[good],
            used=is_used[good],
            times=times[good],
            alarms={codes[name]: alarms[name] for name in seen},
            values=values if self._every_alarm else {},
        )

    def _locate(
        self, block: Block, layout: Layout, rows: NDArray[np.intp]
    ) -> tuple[NDArray[np.int32], Locations, object]:
        """Return each row's number in a table of locations, that table, and its edition if any."""
        columns = {name: block.columns[column] for name, column in layout.locations.items()}
        if layout.pairs and layout.locations.get("alarm") == layout.alarm:
            codes, names = raised_names(block, layout)
            columns["alarm"] = pa.array(names, pa.string()).take(codes)
        if self._known and columns:
            own = {name: column.take(rows) for name, column in columns.items()}
            return *self._known.locate(own), self._known.edition
        numbers, combinations = combine(list(columns.values()), rows)
        size = len(combinations[0]) if combinations else 1
        return (
            numbers,
            self._locator.locate(dict(zip(columns, combinations, strict=True)), size),
            None,
        )

    def _are_kept(self, fits: Sequence[Fits]) -> NDArray[np.bool_]:
        return np.array([self._every_alarm or bool(own) for own in fits], bool)

    def _values(self, block: Block, layout: Layout, rows: NDArray[np.intp]) -> dict[str, pa.Array]:
        """A record's own value comes before the inventory's."""
        found = {}
        located = cache(
            partial(combine, [block.columns[c] for c in layout.locations.values()], rows)
        )
        for name in self._locator.fields:
            column = block.columns.get(layout.fields.get(name, ""))
            own = pa.nulls(len(rows), pa.string()) if column is None else column.take(rows)
            has_values = column is not None and column.null_count < len(column)
            if name in self._locator.listed and layout.locations.keys() - {name} and len(rows):
                numbers, known = located()
                listed = self._locator.look_up(
                    dict(zip(layout.locations, known, strict=True)), name
                )
                own = pc.if_else(pc.equal(own := trimmed(own), ""), listed.take(numbers), own)
                has_values |= listed.null_count < len(listed)
            if has_values:
                self.unseen.discard(name)
            if len(rows):
                self._missed.setdefault(name, False)
            found[name] = own
        return found

    def _unknown(
        self, located: Locations, numbers: NDArray[np.int32], concerns: NDArray[np.bool_]
    ) -> Iterator[tuple[tuple[str, str], int]]:
        """Yield a notice, and an event to show, for each unknown location not yet reported."""
        for level, keys in enumerate(located.unknown):
            is_unknown = keys.is_valid().to_numpy(zero_copy_only=False)
            indexes = np.flatnonzero(concerns[:, level] & is_unknown[numbers])
            present, firsts = np.unique(numbers[indexes], return_index=True)
            for key, index in zip(strings(keys.take(present)), indexes[firsts], strict=True):
                if key not in self._noticed and (notice := located.notice(level, numbers[index])):
                    if len(self._noticed) >= _MAX_NOTICES:
                        self._noticed.clear()
                    self._noticed.add(key)
                    yield notice, index


def _events(
    block: Block, layout: Layout, time_reader: TimeReader
) -> tuple[Numbers, Milliseconds, Numbers, list[Alarm], dict[int, tuple[str, str]]]:
    """Return each event's row, its time and its index into some alarms, and the rows' faults.

    Each row has an event, in order. The clears of a history follow.
    """
    times, bad_times = time_reader.read(joined(block, layout.time))
    faults = {row: ("bad-time", str(detail)) for row, detail in bad_times.items()}
    names, alarms = alarm_names(block, layout)
    nameless = np.array([not fold(a if isinstance(a, str) else a.alarm) for a in alarms], bool)
    for row in np.flatnonzero(nameless[names]).tolist() if nameless.any() else ():
        faults.setdefault(row, ("missing-alarm", "the alarm's name is empty"))
    rows = np.arange(len(times))
    if layout.cleared_at:
        raises = names < len(alarms) // 2
        raises[list(faults)] = False
        ended, ends, bad = clear_times(joined(block, layout.cleared_at), times, raises, time_reader)
        faults |= {row: ("bad-time", detail) for row, detail in bad.items()}
        rows, times = np.append(rows, ended), np.append(times, ends)
        names = np.append(names, names[ended] + len(alarms) // 2)
    return rows, times, names, alarms, faults


def joined(block: Block, columns: Sequence[str]) -> pa.Array:
    """Return a time that may be spread over several columns."""
    parts = [block.columns[name] for name in columns]
    return parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*map(texts, parts), " ")


def without_ignored(block: Block, layout: Layout) -> Block:
    """Leave out what `--ignore-when` names, and a log's lines that have no alarm."""
    if not (layout.is_log or layout.ignored or layout.ignored_patterns):
        return block
    are_ignored = marked(block, layout.ignored, layout.ignored_patterns)
    if layout.is_log:
        are_ignored |= pc.equal(trimmed(block.columns[layout.alarm]), "").to_numpy(False)
    return block.take(np.flatnonzero(~are_ignored)) if are_ignored.any() else block


def _reject(block: Block, origin: Origin, row: int, reason: str, detail: str) -> Reject:
    return Reject(reason, detail, origin.at(int(block.positions[row])), block.record(row))
