"""Going through a JSON document of any size, a value at a time."""

import codecs
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from oncewatch.job.reading.formats.jsonrecords import DECODER, TOO_DEEP
from oncewatch.job.reading.formats.lists import MAX_DEPTH
from oncewatch.job.reading.formats.text import Text
from oncewatch.rules.errors import UsageError

_WITHIN = re.compile(r"[\s,:]*")
_BETWEEN = re.compile(r"[\s,\[\]\ufeff]*")


class Value(NamedTuple):
    """A value as it was parsed, as text on one line, and the line on which it began."""

    parsed: Any
    data: bytes
    line: int


class Member(NamedTuple):
    """A value in an object, with the keys that lead to it. In a list, it has its `number`."""

    path: tuple[str, ...]
    number: int | None
    value: Value


class Cursor:
    """A place in a text. No value may be longer than `limit`."""

    def __init__(self, text: Text, limit: int) -> None:
        self._chunks, self._name, self._limit = text.chunks(), text.source.name, limit
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._text, self._at, self._line = "", 0, 1

    def next_at_top(self) -> str:
        """Move past the brackets of arrays too, and return the next sign or empty text."""
        return self._peek(_BETWEEN)

    def value(self) -> Value:
        while True:
            try:
                parsed, end = DECODER.raw_decode(self._text, self._at)
                # A number may go on in the next chunk.
                if end < len(self._text) or not self._read_on():
                    break
            except RecursionError:
                raise UsageError(f"{self._name}:{self._line}: {TOO_DEEP}") from None
            except ValueError as error:
                if len(self._text) - self._at > self._limit or not self._read_on():
                    raise self._broken(getattr(error, "msg", error)) from None
        data = self._text[self._at : end].replace("\n", " ").encode(errors="surrogateescape")
        found = Value(parsed, data, self._line)
        self._move_to(end)
        return found

    def members(self, path: tuple[str, ...] = ()) -> Iterator[Member]:
        """Go through the object that begins here, and those within it, and their lists."""
        self._move_to(self._at + 1)
        while self._goes_on("}"):
            own, sign = (*path, str(self.value().parsed)), self._peek(_WITHIN)
            if sign == "{" and len(own) < MAX_DEPTH:
                yield from self.members(own)
            elif sign == "[":
                self._move_to(self._at + 1)
                index = -1
                while self._goes_on("]"):
                    yield Member(own, index := index + 1, self.value())
            else:
                yield Member(own, None, self.value())

    def _goes_on(self, closing: str) -> bool:
        if not (sign := self._peek(_WITHIN)):
            raise self._broken(f"it lacks its last {closing!r}")
        self._move_to(self._at + (sign == closing))
        return sign != closing

    def _peek(self, filler: re.Pattern[str]) -> str:
        while True:
            self._move_to(
                match.end() if (match := filler.match(self._text, self._at)) else self._at
            )
            if self._at < len(self._text) or not self._read_on():
                return self._text[self._at : self._at + 1]

    def _move_to(self, at: int) -> None:
        self._line, self._at = self._line + self._text.count("\n", self._at, at), at

    def _read_on(self) -> bool:
        if (chunk := next(self._chunks, None)) is not None:
            self._text, self._at = self._text[self._at :] + self._decoder.decode(chunk), 0
        return chunk is not None

    def _broken(self, cause: object) -> UsageError:
        return UsageError(
            f"{self._name}:{self._line}: the JSON is broken from here on ({cause}), or a record is "
            f"longer than the limit of {self._limit >> 20} MiB"
        )
