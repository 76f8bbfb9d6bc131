"""A file's bytes, however they are compressed."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from oncewatch.rules.errors import UsageError

_HOLE = bytes(8)


def _zstd(file: BinaryIO) -> Any:
    return io.BufferedReader(pa.CompressedInputStream(file, "zstd"))


_COMPRESSIONS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY|\x17rE)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd", _zstd),
}


@dataclass(frozen=True)
class Source:
    """Bytes at `path` that go by `name`, and whose column `file` is `file`.

    Of one that `is_sampled`, only the start will be read.
    """

    path: Path
    name: str
    file: str
    is_sampled: bool = False

    @classmethod
    def of(cls, path: Path, is_sampled: bool = False) -> "Source":
        return cls(path, str(path), path.name, is_sampled)

    @contextmanager
    def open(self) -> Iterator[tuple[BinaryIO, BinaryIO]]:
        """Yield the content, and the file itself, which is the same unless it is compressed."""
        compression = None
        try:
            with self.path.open("rb") as file:
                start = file.peek(len(_HOLE))
                if start.startswith(_HOLE):
                    _skip_zeros(file)
                compression = compression_of(start)
                yield (_COMPRESSIONS[compression][1](file) if compression else file), file
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if compression:
                cause = f"is a damaged or incomplete {compression} file: {error}"
                raise UsageError(f"{self.name} {cause}") from None
            cause = getattr(error, "strerror", None) or str(error)
            raise UsageError(f"cannot read {self.name}: {cause}") from None


def compression_of(start: bytes) -> str | None:
    return next((n for n, (magic, _) in _COMPRESSIONS.items() if re.match(magic, start)), None)


def _skip_zeros(file: BinaryIO) -> None:
    """A log that is truncated under a writer which does not append begins with a hole."""
    with suppress(OSError):
        file.seek(0, os.SEEK_DATA)
    while data := file.read(1 << 16):
        if rest := data.lstrip(b"\0"):
            file.seek(-len(rest), os.SEEK_CUR)
            return
