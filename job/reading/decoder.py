"""From a block of records to events. Every record comes out used, ignored or rejected."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.job.reading.batches import Batch
from oncewatch.job.reading.columns import Layout
from oncewatch.job.reading.options import MAX_LOCATION_CHARS
from oncewatch.job.reading.places import Locator, Place
from oncewatch.job.reading.table import Block, coded, texts
from oncewatch.job.reading.times import Milliseconds, TimeReader
from oncewatch.operators.events import EVENT, Origin, digest
from oncewatch.operators.records import Reject
from oncewatch.rules.model import Alarm, Cleared, token
from oncewatch.rules.names import fold, quoted

_MAX_NOTICES = 100_000


@dataclass
class Decoded:
    """`rows` are the block's rows that have a time and an alarm, named by a rule or not.

    `used` are those among them that are the batch's events.
    """

    batch: Batch
    records: int
    rejects: list[Reject]
    notices: list[Reject]
    rows: NDArray[np.intp]
    used: NDArray[np.intp]
    times: Milliseconds
    alarms: dict[int, Alarm]

    @property
    def ignored(self) -> int:
        return self.records - len(self.rejects) - len(self.batch.events)


@lru_cache(maxsize=1 << 16)
def _digest_of(name: str, cleared: bool) -> int:
    return digest(token(Cleared(name) if cleared else name))


def combine(
    columns: Sequence[pa.Array], rows: NDArray[np.intp]
) -> tuple[NDArray[np.int32], list[tuple[str, ...]]]:
    """Number the combinations of values that `columns` have in `rows`."""
    numbers = np.zeros(len(rows), np.int32)
    combinations: list[tuple[str, ...]] = [()]
    for column in columns:
        indexes, values = coded(column.take(rows))
        size = len(values)
        joint = pa.array(numbers.astype(np.int64) * size + indexes).dictionary_encode()
        numbers = joint.indices.to_numpy()
        found = joint.dictionary.to_numpy().tolist()
        combinations = [(*combinations[n // size], values[n % size]) for n in found]
    return numbers, combinations


class Decoder:
    """With `every_alarm`, no alarm is ignored; that is for the tools that explore a history."""

    def __init__(self, locator: Locator, every_alarm: bool = False) -> None:
        self._locator = locator
        self._every_alarm = every_alarm
        self._noticed: set[str] = set()

    def decode(
        self, block: Block, origin: Origin, layout: Layout, time_reader: TimeReader
    ) -> Decoded:
        parts = [block.columns[name] for name in layout.time]
        column = (
            parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*map(texts, parts), " ")
        )
        times, bad_times = time_reader.read(column)
        faults = {row: ("bad-time", detail) for row, detail in bad_times.items()}
        kinds, alarms = _alarm_kinds(block, layout)
        nameless = np.array([not fold(name) for name, _ in alarms], bool)
        for row in np.flatnonzero(nameless[kinds]).tolist() if nameless.any() else ():
            faults.setdefault(row, ("missing-alarm", "the alarm's name is empty"))
        valid = np.ones(len(times), bool)
        valid[list(faults)] = False

        digests = [_digest_of(*alarm) for alarm in alarms]
        wanted = np.array(
            [[self._every_alarm or d in named for d in digests] for named in self._locator.alarms],
            bool,
        ).reshape(len(self._locator.levels), len(digests))
        rows = np.flatnonzero(valid & wanted.any(axis=0)[kinds])
        numbers, combinations = combine([block.columns[c] for c in layout.locations.values()], rows)
        columns = tuple(layout.locations)
        places = [self._locator.place(columns, values) for values in combinations]

        notices = []
        if any(None in place.slots or any(place.unknown) for place in places):
            concerns = wanted[:, kinds[rows]].T
            placed = np.array([[slot is not None for slot in p.slots] for p in places])[numbers]
            lost = ~(concerns & placed).any(axis=1)
            for index in np.flatnonzero(lost).tolist():
                faults[int(rows[index])] = self._no_place(places[numbers[index]], concerns[index])
            rows, numbers, concerns = rows[~lost], numbers[~lost], concerns[~lost]
            for detail, index in self._unknown(places, numbers, concerns):
                notices.append(_reject(block, origin, int(rows[index]), "unknown-location", detail))

        events = np.zeros(len(rows), EVENT)
        events["time"], events["position"] = times[rows], block.positions[rows]
        events["alarm"] = np.array(digests, np.int64)[kinds[rows]]
        if layout.id:
            indexes, ids = coded(block.columns[layout.id].take(rows))
            events["id"] = np.array([digest(text) if text else 0 for text in ids], np.int64)[
                indexes
            ]
        rejects = [_reject(block, origin, row, *faults[row]) for row in sorted(faults)]
        seen = np.flatnonzero(np.bincount(kinds[valid], minlength=len(alarms))).tolist()
        return Decoded(
            Batch(origin, events, numbers, [place.slots for place in places]),
            records=len(times) + len(block.rejects),
            rejects=block.rejects + rejects,
            notices=notices,
            rows=np.flatnonzero(valid),
            used=rows,
            times=times[valid],
            alarms={
                digests[k]: Cleared(alarms[k][0]) if alarms[k][1] else alarms[k][0] for k in seen
            },
        )

    def _no_place(self, place: Place, concerns: NDArray[np.bool_]) -> tuple[str, str]:
        if place.too_long:
            return "too-long", f"a location is longer than {MAX_LOCATION_CHARS} characters"
        level = int(concerns.argmax())
        needed = quoted(self._locator.levels[level])
        if place.unknown[level]:
            return (
                "unknown-location",
                f"the inventory lacks {place.unknown[level]}, so gives no {needed}",
            )
        return "missing-location", f"the record has no value for {needed}"

    def _unknown(
        self, places: list[Place], numbers: NDArray[np.int32], concerns: NDArray[np.bool_]
    ) -> Iterator[tuple[str, int]]:
        """Yield a notice, and an event to show, for each unknown location not yet reported."""
        for level in range(concerns.shape[1]):
            indexes = np.flatnonzero(concerns[:, level])
            present, firsts = np.unique(numbers[indexes], return_index=True)
            for number, first in zip(present.tolist(), firsts.tolist(), strict=True):
                location = places[number].unknown[level]
                if location and location not in self._noticed:
                    if len(self._noticed) >= _MAX_NOTICES:
                        self._noticed.clear()
                    self._noticed.add(location)
                    detail = f"the inventory lacks {location}: it is counted, but not in shares"
                    yield detail, int(indexes[first])


def _alarm_kinds(block: Block, layout: Layout) -> tuple[NDArray[np.int32], list[tuple[str, bool]]]:
    """Return each row's index into a list of (name, whether it is a clear)."""
    kinds, names = coded(block.columns[layout.alarm])
    alarms = [(name, False) for name in names]
    clears = np.zeros(len(kinds), bool)
    for column, clearing in layout.clears:
        if block.columns[column].null_count < len(kinds):
            indexes, values = coded(block.columns[column])
            clears |= np.array([fold(value) == clearing for value in values], bool)[indexes]
    if not clears.any():
        return kinds, alarms
    return kinds + clears * np.int32(len(names)), alarms + [(name, True) for name in names]


def _reject(block: Block, origin: Origin, row: int, reason: str, detail: str) -> Reject:
    return Reject(reason, detail, origin.at(int(block.positions[row])), block.record(row))
