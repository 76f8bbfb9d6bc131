"""Cutting events that come in any order into slices of time, through sorted runs on disk."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.job.reading.events.batches import Batch, join
from oncewatch.operators.batches.events import EVENT, Origin
from oncewatch.operators.limits import FOREVER

SLICE_EVENTS = 4_000_000
_MAX_SLICES = 2000
_SAMPLES_PER_SLICE = 1000


class Runs:
    """An input that fits in one slice stays in memory."""

    def __init__(self, folder: Path, slice_events: int = SLICE_EVENTS) -> None:
        self._folder = folder
        self._slice_events = slice_events
        self._step = max(1, slice_events // _SAMPLES_PER_SLICE)
        self._unsorted: list[Batch] = []
        self._events, self._size = np.empty(slice_events + slice_events // 4, EVENT), 0
        self._samples: list[NDArray[np.int64]] = []

    def add(self, batch: Batch) -> None:
        if self._size >= self._slice_events:
            self._write_run()
        # Memory is slow when it is first used, so the events are gathered in one place for good.
        start, self._size = self._size, self._size + len(batch.events)
        if self._size > len(self._events):
            earlier, self._events = self._events[:start], np.empty(2 * self._size, EVENT)
            self._events[:start] = earlier
        self._events[start : self._size].view(np.int64)[:] = batch.events.view(np.int64)
        self._unsorted.append(replace(batch, events=np.empty(0, EVENT)))

    def close(self) -> list[int]:
        """Return the last time of each slice, which is its watermark. An instant is never cut."""
        if not self._samples:
            return [FOREVER]
        self._write_run()
        self._events = np.empty(0, EVENT)
        samples = np.sort(np.concatenate(self._samples))
        per_slice = max(self._slice_events // self._step, len(samples) // _MAX_SLICES + 1)
        return [*np.unique(samples[per_slice::per_slice] - 1).tolist(), FOREVER]

    def slices(self, ends: list[int]) -> Iterator[Batch]:
        if not self._samples:
            yield self._take_unsorted()
            return
        runs = range(len(self._samples))
        times = (self._read_run(n).events["time"] for n in runs)
        cuts = [[0, *sorted_times.searchsorted(ends, "right").tolist()] for sorted_times in times]
        for index in range(len(ends)):
            spans = ((n, slice(*cuts[n][index : index + 2])) for n in runs)
            yield join([self._read_run(n).take(s) for n, s in spans if s.start < s.stop or not n])

    def _take_unsorted(self) -> Batch:
        batch = join(self._unsorted, self._events[: self._size])
        self._unsorted, self._size = [], 0
        return batch

    def _write_run(self) -> None:
        run = self._take_unsorted()
        times = run.events["time"]
        if (times[1:] < times[:-1]).any():
            run = run.take(times.argsort(kind="stable"))
        events, slot_numbers, slots, fits = self._paths(len(self._samples))
        events.write_bytes(run.events.data)
        slot_numbers.write_bytes(run.slot_numbers.data)
        noted = pa.table({} if run.fits is None else {"fits": run.fits})
        for path, table in ((slots, run.slots), (fits, noted)):
            with pa.ipc.new_stream(str(path), table.schema) as stream:
                stream.write_table(table)
        self._samples.append(run.events["time"][:: self._step].copy())

    def _read_run(self, number: int) -> Batch:
        """The files are mapped, so only what is used is read."""
        events, slot_numbers, *tables = (
            pa.memory_map(str(p)).read_buffer() for p in self._paths(number)
        )
        slots, noted = (pa.ipc.open_stream(table).read_all() for table in tables)
        fits = noted[0].combine_chunks() if noted.num_columns else None
        return Batch(
            Origin(), np.frombuffer(events, EVENT), np.frombuffer(slot_numbers, "<i4"), slots, fits
        )

    def _paths(self, number: int) -> list[Path]:
        return [
            self._folder / f"{name}-{number}"
            for name in ("events", "slot-numbers", "slots", "fits")
        ]
