"""Deciding, for each changed file, whether to read its new lines, to read it whole, or to wait."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from oncewatch.job.live.files.cursor import cursor_in, whole
from oncewatch.job.live.files.listing import SETTLED_MS, Change, Listing
from oncewatch.job.live.files.marks import Mark, Marks
from oncewatch.job.live.files.tails import Tail
from oncewatch.job.reading.files import FileReader, Piece
from oncewatch.job.reading.formats.jsonfile import JsonLines
from oncewatch.job.reading.formats.opening import is_packed_file
from oncewatch.job.reading.formats.text import count_lines, readable
from oncewatch.job.reading.rotation import family_of
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Reject
from oncewatch.rules.errors import UsageError

_BUSY_MS = 1500
"""A new table that changes for this long is a log, and no longer a file that is being delivered."""
_MID_LINE_MS = 5000
_MID_LINE_OF_A_LOG_MS = 600_000
_RETRY_MS = 5000
_MAGIC_BYTES = 262
_READ_TOGETHER = 1000
"""So many files may lend one another the order of their dates."""


class Lines(NamedTuple):
    """What a growing file has gained. Unless it `is_log`, it is a table."""

    piece: Piece
    is_log: bool


Occurrences = Piece | Lines | Reject | str
"""What was read, a notice, or a warning."""


class Follower:
    """Reads what is new in the followed files, at each look."""

    def __init__(
        self,
        listing: Listing,
        marks: Marks,
        reader_of: Callable[[Sequence[Path]], FileReader],
        reads_lines: bool,
    ) -> None:
        self._listing, self._marks, self._reader_of = listing, marks, reader_of
        self._reads_lines = reads_lines
        self._tails: dict[str, Tail] = {}
        self._failures: dict[str, str] = {}
        self._is_new, self._was_out_of_sight = True, False
        self.readers: list[FileReader] = []
        """Those that the last look has used."""

    def look(
        self, wall: int, has_time: Callable[[], bool]
    ) -> Iterator[tuple[Change, Occurrences] | str]:
        """Go through the changed files for as long as it `has_time`. A text is a warning."""
        listing, marks, self.readers = self._listing, self._marks, []
        names = listing.refresh(wall)
        if self._is_new:
            self._is_new, names = False, {*listing.stamps, *marks.names, *names}
        marks.note(names, listing.stamps, wall)
        for given in filter(marks.is_new_input, listing.present):
            for name in listing.rotated(given):
                with suppress(OSError, UsageError):
                    self._pass_over(name, wall)
        changes = listing.changes(names, marks.stamp_of, wall)
        rested = (Path(c.name) for c in changes if wall - c.changed_at >= SETTLED_MS)
        reader = cache(lambda: self._reader_of(list(islice(rested, _READ_TOGETHER))))
        for change in changes:
            if wall >= change.next_try:
                change.tried_at = wall
                yield from ((change, found) for found in self._read(change, reader, wall))
                if not has_time():
                    break
        self._forget(wall)
        for name in marks.lost(wall):
            yield f"{name} was replaced, and is in no file of the input; its last lines may be lost"

    def _read(
        self, change: Change, reader: Callable[[], FileReader], wall: int
    ) -> Iterator[Occurrences]:
        try:
            with Path(change.name).open("rb") as file:
                is_packed = is_packed_file(file.read(_MAGIC_BYTES))
        except FileNotFoundError:
            return
        except OSError as error:
            change.cause, change.next_try = error.strerror or str(error), wall + _RETRY_MS
            change.is_followed, change.is_log = False, self._marks.is_log(change.name)
            if not change.is_unreadable:
                yield Reject(
                    "bad-file", f"cannot read {change.name}: {change.cause}", change.name, ""
                )
            change.is_unreadable = True
            return
        change.is_unreadable = False
        is_followed = not is_packed and (yield from self._follow(change, wall))
        if not is_followed and _has_settled(change, is_packed, wall):
            yield from self._read_whole(change, is_packed, reader(), wall)

    def _forget(self, wall: int) -> None:
        """A share that is not mounted looks empty, which proves nothing."""
        is_out_of_sight = self._listing.may_be_unmounted
        if self._was_out_of_sight and not is_out_of_sight:
            self._marks.keep_missing(wall)
        elif not is_out_of_sight:
            self._marks.forget_missing(wall)
        self._was_out_of_sight = is_out_of_sight
        for known in (self._tails, self._failures):
            for name in [name for name in known if name not in self._listing.stamps]:
                del known[name]

    def _pass_over(self, name: str, wall: int) -> None:
        """What was rotated away before a job first ran is not part of its input."""
        stamp, is_packed = self._listing.stamps.get(name), _is_packed(name)
        if stamp and not self._marks.resume(name, self._listing.stamps, is_packed, wall).length:
            with cursor_in(name, is_packed) as cursor:
                lines = 0
                while data := cursor.read(4 << 20):
                    cursor.passed(data)
                    lines += 0 if is_packed else count_lines(data)
            self._marks.put(name, Mark(*stamp, cursor.sample, lines, cursor.at, 0, is_packed))

    def _follow(self, change: Change, wall: int) -> Generator[Occurrences, None, bool]:
        """Read a file's new lines. Returns False if it must be read whole instead."""
        name, (size, _) = change.name, change.stamp
        # A copy that is made meanwhile is then sure to be listed before more is read than it has.
        bound = min(size, change.earlier_size) if family_of(name) == name else size
        tail, change.is_followed = None, False
        try:
            mark = self._marks.resume(name, self._listing.stamps, False, wall)
            is_busy = change.changed_at - change.unread_since >= _BUSY_MS
            if mark.length == size and not mark.has_failed:
                self._finish(change, mark)
                return True
            if not (self._reads_lines or mark.length or is_busy or self._marks.is_log(name)):
                return False
            if not (tail := self._tail(name, mark)):
                return False
            self.readers.append(tail.reader)
            yield from (Lines(piece, tail.table.is_log) for piece in tail.read(bound))
            self._marks.put(name, tail.mark._replace(size=0, modified_ns=0))
        except Exception as error:  # No file may put the job in a restart loop.
            if tail:
                self._marks.put(name, self._tails.pop(name).mark._replace(size=0, modified_ns=0))
            change.cause = str(error)
            change.next_try = wall + (_RETRY_MS if wall - change.changed_at < SETTLED_MS else 0)
            return False
        change.is_followed, change.unread_since = True, wall
        change.since = self._listing.previous_look if change.earlier_size else change.since
        if bound < size or not tail.is_at_end:
            return True
        if not tail.rest:
            self._finish(change, tail.mark)
            return True
        return (yield from self._await_line_end(change, tail, wall))

    def _await_line_end(self, change: Change, tail: Tail, wall: int) -> Generator[str, None, bool]:
        """A log's last line is never read without its end. A table may simply lack that."""
        is_whole = isinstance(tail.table, JsonLines) and tail.rest.rstrip().endswith(b"}")
        wait_ms = _MID_LINE_MS if tail.table.is_log or is_whole else _MID_LINE_OF_A_LOG_MS
        if wall < (until := change.changed_at + wait_ms):
            change.next_try = until
            return True
        if tail.table.is_log:
            change.next_try = FOREVER
            yield f"{change.name} ends in the middle of a record, which is read once it is whole"
        return tail.table.is_log

    def _tail(self, name: str, mark: Mark) -> Tail | None:
        tail = self._tails.pop(name, None)
        if not (tail and mark.length and tail.goes_on_from(mark)):
            tail = Tail.of(self._reader_of([Path(name)]), name, mark)
        self._tails |= {name: tail} if tail else {}
        return tail

    def _read_whole(
        self, change: Change, is_packed: bool, reader: FileReader, wall: int
    ) -> Iterator[Occurrences]:
        name, (size, _) = change.name, change.stamp
        self.readers.append(reader)
        mark, failure = self._marks.of(name), None
        try:
            earlier = self._marks.resume(name, self._listing.stamps, is_packed, wall)
            length, sample = whole(name, size, is_packed)
            mark = Mark(0, 0, sample, earlier.position, length, 0, is_packed)
            is_known = earlier.length == size and not earlier.has_failed
            if is_packed and earlier.length and not earlier.is_raw:
                yield from self._read_rest(name, earlier)
            elif not is_known:
                for piece in reader.read(Path(name), earlier.position):
                    mark = mark._replace(position=max(mark.position, piece.position))
                    yield piece
        except Exception as error:  # No file may put the job in a restart loop.
            if not Path(name).exists():
                return
            failure = str(error)
        if failure and self._failures.get(name) != failure:
            yield Reject("bad-file", failure, name, "")
        self._failures |= {name: failure} if failure else {}
        self._finish(change, mark._replace(has_failed=bool(failure)))

    def _read_rest(self, name: str, mark: Mark) -> Iterator[Occurrences]:
        """Read what a log gained between its last reading and its compression."""
        with cursor_in(name) as cursor:
            cursor.move_to(FOREVER if cursor.is_compressed else mark.length)
        if cursor.at == mark.length:
            return
        reader = self._reader_of([Path(name)])
        if not (tail := Tail.of(reader, name, mark)) or not tail.table.is_log:
            yield from reader.read(Path(name), mark.position)
            return
        yield from (Lines(piece, True) for piece in tail.read(cursor.at))
        if tail.rest:
            source = tail.table.origin.at(tail.mark.line)
            yield Reject("bad-record", "the log ends in its middle", source, readable(tail.rest))

    def _finish(self, change: Change, mark: Mark) -> None:
        size, modified_ns = change.stamp
        self._marks.put(change.name, mark._replace(size=size, modified_ns=modified_ns))
        self._listing.done(change)


def _is_packed(name: str) -> bool:
    with suppress(OSError), Path(name).open("rb") as file:
        return is_packed_file(file.read(_MAGIC_BYTES))
    return False


def _has_settled(change: Change, is_packed: bool, wall: int) -> bool:
    """A text file that ends in mid-line is given longer, in case its writer has only paused."""
    unchanged_ms = wall - change.changed_at
    if SETTLED_MS <= unchanged_ms < _MID_LINE_MS and not is_packed:
        with suppress(OSError), Path(change.name).open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return file.read(1) in b"\r\n\0]"
    return unchanged_ms >= SETTLED_MS
