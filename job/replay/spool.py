"""A replay's decoded events on disk, handed to the job in slices of event time.

The input may be in any order, so no watermark can be trusted until all of it has been read.
Sorted runs on disk let the job then take it a slice at a time, in bounded memory.
"""

import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.job.reading.batches import Batch, join, pack
from oncewatch.operators.events import EVENT, Origin
from oncewatch.operators.keygroups import KeyGroups
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.records import Reject
from oncewatch.operators.rows import Rows
from oncewatch.rules.model import Level

SLICE_EVENTS = 4_000_000
MAX_SLICES = 2000
_SAMPLES_PER_SLICE = 1000


@dataclass(frozen=True)
class Slice:
    """The events before `end` that no earlier slice holds, as a (first, stop) range of each run."""

    end: int
    ranges: list[tuple[int, int]]


@dataclass(frozen=True)
class Contents:
    slices: list[Slice]
    end_of_input: int


@dataclass(frozen=True)
class Spool:
    """The reading side. The job may start before the spool is written, and then waits for it."""

    folder: Path

    @cached_property
    def contents(self) -> Contents:
        while not (self.folder / "contents").exists():
            if not self.folder.exists():
                raise FileNotFoundError(f"{self.folder} is gone, or not shared with this machine")
            time.sleep(0.01)
        contents: Contents = pickle.loads((self.folder / "contents").read_bytes())
        return contents

    def batch(self, piece: Slice) -> Batch:
        parts = []
        for number, (first, stop) in enumerate(piece.ranges):
            if first < stop or not number:
                run = _read_run(self.folder, number)
                parts.append(
                    run if stop - first == len(run.events) else run.take(slice(first, stop))
                )
        return join(parts)

    def rows(
        self, piece: Slice, alarms: Mapping[Level, set[int]], groups: KeyGroups, subtask: int
    ) -> Iterator[Rows]:
        """Yield one subtask's share of a slice, level by level."""
        batch = self.batch(piece)
        for number, level in enumerate(alarms):
            own = batch
            if groups.subtasks > 1:
                is_own = groups.subtasks_of(batch.keys(number).fill_null("{}")) == subtask
                own = batch.take(np.flatnonzero(is_own[batch.places]))
            yield from pack(own, alarms, only=level)

    def reject_lines(self) -> Iterator[list[str]]:
        with (self.folder / "rejects").open(encoding="utf-8", newline="\n") as file:
            while lines := file.readlines(1 << 20):
                yield [line[:-1] for line in lines]


def _read_run(folder: Path, number: int) -> Batch:
    """The files are mapped, so only what is used is read."""
    events, places, slots = (
        pa.memory_map(str(path)).read_buffer() for path in _run(folder, number)
    )
    table = pa.ipc.open_stream(slots).read_all()
    return Batch(Origin(), np.frombuffer(events, EVENT), np.frombuffer(places, "<i4"), table)


def _run(folder: Path, number: int) -> list[Path]:
    return [folder / f"{name}-{number}" for name in ("events", "places", "slots")]


class SpoolWriter:
    def __init__(self, folder: Path, slice_events: int = SLICE_EVENTS) -> None:
        self._folder = folder
        self._slice_events = slice_events
        self._step = max(1, slice_events // _SAMPLES_PER_SLICE)
        self._sizes: list[int] = []
        self._run: _RunWriter | None = None
        self._samples: list[NDArray[np.int64]] = []
        (folder / "rejects").touch()

    def add(self, batch: Batch, rejects: Sequence[Reject]) -> None:
        if rejects:
            with (self._folder / "rejects").open("a", encoding="utf-8", newline="\n") as file:
                file.writelines(reject.line() + "\n" for reject in rejects)
        if self._run and self._sizes[-1] >= self._slice_events:
            self._sort_run()
        if not self._run:
            self._run = _RunWriter(_run(self._folder, len(self._sizes)))
            self._sizes.append(0)
        self._run.add(batch)
        self._sizes[-1] += len(batch.events)

    def finish(self, end_of_input: int) -> None:
        draft = self._folder / "draft"
        draft.write_bytes(pickle.dumps(Contents(self._slices(), end_of_input)))
        draft.rename(self._folder / "contents")

    def _slices(self) -> list[Slice]:
        """Cut the runs into slices. There is always one, and an instant is never cut."""
        if len(self._sizes) == 1:
            return [Slice(FOREVER, [(0, self._sizes[0])])]
        self._sort_run()
        samples = np.sort(np.concatenate(self._samples))
        per_slice = max(self._slice_events // self._step, len(samples) // MAX_SLICES + 1)
        ends = [*np.unique(samples[per_slice::per_slice]).tolist(), FOREVER]
        runs = (_read_run(self._folder, number).events for number in range(len(self._sizes)))
        cuts = [[0, *events["time"].searchsorted(ends).tolist()] for events in runs]
        return [Slice(end, [(c[i], c[i + 1]) for c in cuts]) for i, end in enumerate(ends)]

    def _sort_run(self) -> None:
        number, self._run = len(self._sizes) - 1, None
        run = _read_run(self._folder, number)
        times = run.events["time"]
        if (times[1:] < times[:-1]).any():
            order = times.argsort(kind="stable")
            events, places = run.events.take(order), run.places[order]
            for path, column in zip(_run(self._folder, number), (events, places), strict=False):
                column.tofile(path)
            times = events["time"]
        self._samples.append(times[:: self._step].copy())


class _RunWriter:
    """Appends to a run's files, which are whole after every batch."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = paths
        self._slots = 0
        self._has_schema = False

    def add(self, batch: Batch) -> None:
        schema = [] if self._has_schema else [batch.slots.schema.serialize()]
        slots = [*schema, *(part.serialize() for part in batch.slots.to_batches())]
        parts = [batch.events.data], [(batch.places + np.int32(self._slots)).data], slots
        for path, own in zip(self._paths, parts, strict=True):
            with path.open("ab") as file:
                file.writelines(own)
        self._slots, self._has_schema = self._slots + len(batch.slots), True
