"""The folder through which the command hands a replay's events to the job.

The input may be in any order, so nothing can be counted until all of it has been read. It is then
written a slice of time at a time, in pieces of whole locations, while the job counts those before.
"""

import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oncewatch.job.reading.events.batches import Batch, pack_level
from oncewatch.operators.batches.key_groups import KeyGroups
from oncewatch.operators.batches.rows import Rows
from oncewatch.operators.records import Reject
from oncewatch.rules.model import KeyColumns

_PIECE_EVENTS = 1 << 17


class Contents(NamedTuple):
    """What a spool will hold."""

    ends: list[int]
    """The last time of each slice."""
    end_of_input: int


@dataclass(frozen=True)
class Spool:
    """The job may ask for something before the command has written it, and then waits."""

    folder: Path

    def write(self, name: str, value: object) -> None:
        with (draft := self.folder / "draft").open("wb") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        draft.rename(self.folder / name)

    def wait_for(self, name: str) -> Path:
        while not (path := self.folder / name).exists():
            if not self.folder.exists():
                raise FileNotFoundError(f"{self.folder} is gone, or not shared with this machine")
            time.sleep(0.01)
        return path

    def read(self, name: str) -> Any:
        with self.wait_for(name).open("rb") as file:
            return pickle.load(file)

    def write_slice(
        self, number: int, batch: Batch, alarms: Mapping[KeyColumns, set[int]]
    ) -> Iterator[None]:
        """Write a piece at each step."""
        names = _piece_names(number)
        for level, _, own in batch.by_key_columns(alarms):
            for piece in own.by_location(_PIECE_EVENTS):
                self.write(next(names), (level, piece))
                yield
        self.write(next(names), None)

    def read_slice(self, number: int, groups: KeyGroups, subtask: int) -> Iterator[Rows]:
        """Yield one subtask's share."""
        for level, piece in iter(map(self.read, _piece_names(number)).__next__, None):
            if groups.subtasks > 1:
                is_own = groups.subtasks_of(piece.keys(0)) == subtask
                piece = piece.take(np.flatnonzero(is_own[piece.slot_numbers]))
            yield pack_level(piece, level)

    def write_rejects(self, rejects: Sequence[Reject]) -> None:
        with (self.folder / "rejects").open("a", encoding="utf-8", newline="\n") as file:
            file.writelines(reject.line() + "\n" for reject in rejects)

    def read_rejects(self) -> Iterator[list[str]]:
        with (self.folder / "rejects").open(encoding="utf-8", newline="\n") as file:
            while lines := file.readlines(1 << 20):
                yield [line[:-1] for line in lines]


def _piece_names(number: int) -> Iterator[str]:
    return (f"piece-{number}-{piece}" for piece in count())
