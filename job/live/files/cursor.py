"""Going forward through a file, with a digest that tells its content so far from any other."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from oncewatch.job.reading.formats.sources import Source

_SAMPLE_BYTES = 4096


class Cursor:
    """How far a growing file has been read, and the way to its next whole records."""

    def __init__(self, content: BinaryIO, file: BinaryIO) -> None:
        self._content, self._file = content, file
        self.is_compressed = content is not file
        self.hole = 0 if self.is_compressed else file.tell()
        """How many zero bytes come before the content."""
        self.at = 0
        self._head = self._tail = b""

    @property
    def sample(self) -> str:
        """A digest of both ends of all that was passed."""
        return hashlib.sha256(self._head + self._tail).hexdigest()[:16]

    @property
    def is_intact(self) -> bool:
        """Whether the file still begins as it did."""
        size = len(self._head)
        return self.is_compressed or os.pread(self._file.fileno(), size, self.hole) == self._head

    def read(self, size: int) -> bytes:
        """Return further bytes, which are not yet passed."""
        return self._content.read(size)

    def passed(self, data: bytes) -> None:
        self._head += data[: _SAMPLE_BYTES - len(self._head)]
        self._tail = (self._tail + data[-_SAMPLE_BYTES:])[-_SAMPLE_BYTES:]
        self.at += len(data)

    def move_to(self, length: int) -> bool:
        """Return False if the content is shorter."""
        while self.at < length:
            gap = length - self.at - _SAMPLE_BYTES
            if gap > 0 and len(self._head) == _SAMPLE_BYTES and not self.is_compressed:
                self.at += gap
                self._content.seek(gap, os.SEEK_CUR)
            step = 1 << 20 if self.is_compressed else _SAMPLE_BYTES
            if not (data := self.read(min(length - self.at, step))):
                return False
            self.passed(data)
        return True


@contextmanager
def cursor_in(name: str, is_raw: bool = False) -> Iterator[Cursor]:
    """A cursor that `is_raw` takes the bytes as they are stored."""
    if is_raw:
        with Path(name).open("rb") as file:
            yield Cursor(file, file)
    else:
        with Source.of(Path(name)).open() as opened:
            yield Cursor(*opened)


def whole(name: str, size: int, is_raw: bool) -> tuple[int, str]:
    """Return the length and the digest of the content of a file of this size."""
    with cursor_in(name, is_raw) as cursor:
        cursor.move_to(size - cursor.hole)
        return cursor.at, cursor.sample


def samples(name: str, lengths: Iterable[int], is_raw: bool = False) -> dict[int, str]:
    """Return the digest at each of the lengths that the content reaches."""
    with cursor_in(name, is_raw) as cursor:
        return {length: cursor.sample for length in sorted(lengths) if cursor.move_to(length)}
