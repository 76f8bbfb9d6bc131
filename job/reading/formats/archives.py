"""The files in a zip or tar archive.

Each is copied in turn to one scratch file, so no name in an archive ever becomes a path.
"""

import lzma
import os
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO

from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.options import (
    MAX_ARCHIVE_BYTES,
    MAX_ARCHIVE_FILES,
    MAX_ARCHIVE_RATIO,
    MAX_RECORD_BYTES,
)
from oncewatch.job.runtime.scratch import scratch_folder
from oncewatch.rules.errors import UsageError

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_ALWAYS_ALLOWED_BYTES = 256 << 20
_OF_A_WORKBOOK = {"[Content_Types].xml", "xl/workbook.xml", "xl/sharedStrings.xml", "mimetype"}
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, ValueError)

_Members = Iterator[tuple[str, IO[bytes]]]


def is_archive(source: Source, magic: bytes) -> bool:
    if magic[257:262] == b"ustar" and magic[262:265] in (b"\x0000", b"  \0"):
        return True
    if not magic.startswith(_ZIP):
        return False
    try:
        with zipfile.ZipFile(source.path) as archive:
            return _OF_A_WORKBOOK.isdisjoint(archive.namelist())
    except (*_DAMAGE, OSError, NotImplementedError):
        return False


def members(source: Source) -> Iterator[Source]:
    """Yield each file that is not hidden. It can be read until the next one is asked for."""
    with tempfile.TemporaryDirectory(dir=scratch_folder()) as folder:
        for name, content in _members(source):
            path = PurePosixPath(name.replace("\\", "/"))
            if not any(map(_is_hidden, path.parts)):
                scratch = Path(folder, "member")
                with scratch.open("wb") as file:
                    _copy(source, content, file)
                yield Source(scratch, f"{source.name}[{name}]", path.name, source.is_sampled)


def decompressed(source: Source) -> Iterator[Source]:
    """Yield a copy, for a format that cannot be read as a stream."""
    with tempfile.TemporaryDirectory(dir=scratch_folder()) as folder:
        budget, scratch = _Budget(source), Path(folder, "content")
        with source.open() as (content, _), scratch.open("wb") as file:
            while data := content.read(1 << 20):
                budget.spend(len(data), files=0)
                file.write(data)
        yield Source(scratch, source.name, source.file, source.is_sampled)


class _Budget:
    def __init__(self, source: Source) -> None:
        self._name, self._files, self._bytes = source.name, 0, 0
        self._usual = max(_ALWAYS_ALLOWED_BYTES, MAX_ARCHIVE_RATIO * source.path.stat().st_size)

    def spend(self, size: int, files: int = 1) -> None:
        self._files, self._bytes = self._files + files, self._bytes + size
        if self._files > MAX_ARCHIVE_FILES:
            excess = f"holds more than the limit of {MAX_ARCHIVE_FILES:,} files"
        elif self._bytes > MAX_ARCHIVE_BYTES:
            excess = f"unpacks to more than the limit of {MAX_ARCHIVE_BYTES >> 30} GiB"
        elif self._bytes > self._usual:
            excess = f"unpacks to more than the limit of {MAX_ARCHIVE_RATIO} times its size"
        else:
            return
        raise UsageError(f"{self._name} {excess}; if you trust it, unpack it yourself")


def _members(source: Source) -> _Members:
    try:
        with source.open() as (content, file):
            is_zip = content is file and os.pread(file.fileno(), 4, 0) in _ZIP
            yield from _of_zip(source) if is_zip else _of_tar(source, content)
    except (*_DAMAGE, NotImplementedError) as error:
        raise _damaged(source, error) from None


def _of_zip(source: Source) -> _Members:
    budget = _Budget(source)
    with zipfile.ZipFile(source.path) as archive:
        parts = [part for part in archive.infolist() if not part.is_dir()]
        for part in parts:
            budget.spend(part.file_size)
            if part.flag_bits & 1:
                raise UsageError(f"{source.name} is encrypted; unpack it with its password")
        for part in parts:
            if not stat.S_ISLNK(part.external_attr >> 16):
                with archive.open(part) as content:
                    yield part.filename, content


class _Header(tarfile.TarInfo):
    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> "_Header":
        """Refuse a huge name or extended header, which `tarfile` would read into memory."""
        header = super().frombuf(buf, encoding, errors)
        if not header.isreg() and header.size > MAX_RECORD_BYTES:
            raise tarfile.ReadError("a header is too long")
        return header


def _of_tar(source: Source, content: BinaryIO) -> _Members:
    budget = _Budget(source)
    with tarfile.open(fileobj=content, mode="r|", bufsize=1 << 16, tarinfo=_Header) as archive:
        for part in archive:
            budget.spend(part.size)
            if part.isreg() and (member := archive.extractfile(part)):
                yield part.name, member
    # A compressed stream shows some damage only at its end.
    while data := content.read(1 << 20):
        budget.spend(len(data), files=0)


def _copy(source: Source, content: IO[bytes], file: BinaryIO) -> None:
    try:
        shutil.copyfileobj(content, file, 1 << 20)
    except (*_DAMAGE, OSError) as error:
        raise _damaged(source, error) from None


def _damaged(source: Source, error: Exception) -> UsageError:
    return UsageError(f"cannot unpack {source.name}, which may be damaged or incomplete: {error}")


def _is_hidden(part: str) -> bool:
    return part == "__MACOSX" or (part.startswith((".", "~$")) and part != "..")
