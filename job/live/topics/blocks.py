"""The Python side of KafkaBlock.java."""

import json
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oncewatch.job.live.time.read_progress import Ends, ReadProgress, Survey
from oncewatch.operators.batches.events import OFFSET_BITS
from oncewatch.operators.records import Reject
from oncewatch.operators.time.wall_clock import WallClock

_SIZES = struct.Struct(">ii")
_INDEX = np.dtype([("partition", ">i4"), ("offset", ">i8"), ("stamp", ">i8"), ("length", ">i4")])

_NOTICES = {
    "gap": "{lost:,} offsets, from {before} up to {after}, were deleted before they were read",
    "cut": "the partition no longer reaches offset {before}, and is read again from {after}",
    "remade": "the topic was deleted and made again; the new one is read from its start",
}


@dataclass
class Messages:
    """Each value is followed by a line end, at its offset in `ends`."""

    head: dict[str, Any]
    positions: NDArray[np.int64]
    timestamps: NDArray[np.int64]
    ends: NDArray[np.int64]
    values: bytes
    tombstones: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))

    @classmethod
    def load(cls, data: bytes) -> "Messages":
        head_size, index_size = _SIZES.unpack_from(data)
        start = _SIZES.size + head_size
        index = np.frombuffer(data, _INDEX, index_size // _INDEX.itemsize, start)
        return cls(
            json.loads(data[_SIZES.size : start]),
            index["partition"].astype(np.int64) << OFFSET_BITS | index["offset"].astype(np.int64),
            index["stamp"].astype(np.int64),
            (index["length"].astype(np.int64).clip(0) + 1).cumsum() - 1,
            data[start + index_size :],
            np.flatnonzero(index["length"].astype(np.int64) < 0),
        )

    @property
    def starts(self) -> NDArray[np.int64]:
        return np.append(0, self.ends + 1)[:-1]

    def with_values(self, values: Mapping[int, bytes]) -> "Messages":
        """Return the messages at some indexes, with other values."""
        rows, ends = (
            list(values),
            np.cumsum([len(own) + 1 for own in values.values()], dtype=np.int64),
        )
        data = b"\n".join([*values.values(), b""])
        return Messages(self.head, self.positions[rows], self.timestamps[rows], ends - 1, data)

    def each(self) -> Iterator[bytes]:
        """Yield the values."""
        spans = zip([0, *(self.ends + 1).tolist()], self.ends.tolist(), strict=False)
        return (self.values[start:stop] for start, stop in spans)

    def set_by(self, clock: WallClock) -> None:
        """Turn the fetcher's monotonic readings into those of the job's wall clock."""
        offset = clock.read(self.wall, self.head["machine"]) - self.wall
        self.head["wall"] += offset
        for name in ("asked", "answered") if "survey" in self.head else ():
            self.head["survey"][name] += offset

    @property
    def wall(self) -> int:
        """When the records had been read."""
        return int(self.head["wall"])

    @property
    def read_to(self) -> dict[int, int] | None:
        positions = self.head.get("positions")
        return None if positions is None else {int(n): at for n, at in positions.items()}

    def indexes(self, positions: NDArray[np.int64]) -> NDArray[np.intp]:
        """Return where in the block the records at these positions are."""
        if np.array_equal(positions, self.positions):
            return np.arange(len(positions))
        order = self.positions.argsort(kind="stable")
        return np.asarray(order[self.positions[order].searchsorted(positions)])

    def tell(self, reading: ReadProgress, topic: str) -> None:
        """Pass on what the broker said, or that it said nothing."""
        if any(kind != "gap" for kind, *_ in self.head.get("notices", ())):
            reading.forget()
        if survey := self.head.get("survey"):
            ends = {number: Ends(stable, high) for number, stable, high in survey["ends"]}
            reading.surveyed(Survey(survey["asked"], survey["answered"], ends, survey["total"]))
        else:
            subjects = [f"{topic} partition {n}" for n in self.head.get("silent", ())] or [topic]
            who = "the Schema Registry" if "registry" in self.head else "the broker"
            reading.failed(subjects, self.head["trouble"], self.wall, who)

    def notices(self, topic: str) -> Iterator[Reject]:
        for kind, partition, before, after in self.head.get("notices", ()):
            detail = _NOTICES[kind].format(before=before, after=after, lost=after - before)
            source = f"topic {topic} partition {partition} offset {before}"
            yield Reject("gap" if kind == "gap" else "topic-reset", detail, source, "")
