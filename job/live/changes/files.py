"""Telling when a watched file has changed, and whether its writer has finished."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from oncewatch.job.reading.formats.opening import is_packed_file
from oncewatch.rules.errors import UsageError
from oncewatch.rules.parsing.document import unicode_encoding

_SETTLED_MS = 1500
DOUBTED_MS = 5000
_SEPARATOR = re.compile(r"[,;\t|]")


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class WatchedFile:
    """One of the files under `--watch`.

    `accepted` is the digest of the content that the job goes by.

    The path is followed anew at each look, since a link may come to lead elsewhere.
    """

    def __init__(self, path: Path, accepted: str, is_table: bool) -> None:
        self.path, self._is_table = path, is_table
        self.accepted = accepted
        self.digest = self._fault = ""
        self._content = self._accepted_content = b""
        self.stamp: object = None
        self._settles_at = 0

    def look(self, wall: int) -> bool:
        """Return whether it has been at rest for long enough, or else is as it was accepted."""
        stamp = self._stamp_now()
        if stamp != self.stamp or self._fault:
            before, is_new = (self.digest, self._fault), stamp != self.stamp
            self.stamp = stamp
            self._read()
            if is_new or before != (self.digest, self._fault):
                self._settles_at = wall + (DOUBTED_MS if self._looks_cut() else _SETTLED_MS)
        if self.digest == self.accepted:
            self._accepted_content = self._content
        return self.digest == self.accepted or wall >= self._settles_at

    @property
    def has_moved_on(self) -> bool:
        """Whether it has changed since the last look."""
        return self._stamp_now() != self.stamp

    def has(self, word: str) -> bool:
        return word in _text(self._content)

    def check_whole(self) -> None:
        """Refuse a file that seems to be cut off.

        A table that is cut off between two rows is valid, so this goes by other signs.
        """
        if self._fault:
            raise UsageError(f"cannot read {self.path}: {self._fault}")
        if _is_open_for_writing(self.path):
            raise UsageError(f"{self.path} is still open for writing")
        if sign := self._sign_of_a_cut():
            raise UsageError(f"{self.path} {sign}")

    def _sign_of_a_cut(self) -> str:
        if is_packed_file(self._content[:262]):
            return ""
        text, last = _text(self._content).strip(), _unended_line(self._content)
        if not text or text.endswith("\0"):
            return "ends in zero bytes" if text else "is empty"
        if self._is_table and re.match(r"\[\s*(\{|$)", text) and not text.endswith("]"):
            return "lacks the end of its array"
        lines = _text(self._accepted_content).splitlines() if last else []
        if last not in lines and any(line.startswith(last) for line in lines):
            return "ends in the middle of a line that it had before"
        has_cells = self._is_table and last and last not in lines and _SEPARATOR.search(text)
        if has_cells and (_SEPARATOR.match(last[-1]) or not _SEPARATOR.search(last)):
            return "seems to end in the middle of its last row; if that is whole, end its line"
        return ""

    def _read(self) -> None:
        try:
            self._content, self._fault = self.path.read_bytes(), ""
        except OSError as error:
            self._content, self._fault = b"", error.strerror or "it cannot be opened"
        self.digest = digest_of(self._content)

    def _stamp_now(self) -> object:
        with suppress(OSError):
            status = self.path.stat()
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return "missing"

    def _looks_cut(self) -> bool:
        return len(self._content) < len(self._accepted_content) or bool(
            _unended_line(self._content)
        )


def _text(content: bytes) -> str:
    return content.decode(unicode_encoding(content) or "latin-1", "replace").lstrip("\ufeff")


def _unended_line(content: bytes) -> str:
    text = "" if is_packed_file(content[:262]) else _text(content)
    return "" if text.endswith(("\r", "]", "}")) else text.rpartition("\n")[2]


def _is_open_for_writing(path: Path) -> bool:
    """Linux shows this for the processes of the job's own user and machine."""
    target = str(path.resolve())
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError), os.scandir(folder / "fd") as links:
            for link in links:
                with suppress(OSError):
                    # A link has the write permission if its descriptor has.
                    if str(Path(link).readlink()) == target and Path(link).lstat().st_mode & 0o200:
                        return True
    return False
