"""Reading the new lines of a file that grows."""

from collections.abc import Generator, Iterator
from pathlib import Path

from oncewatch.job.live.files.cursor import Cursor, cursor_in
from oncewatch.job.live.files.marks import Mark
from oncewatch.job.reading.files import FileReader, Piece
from oncewatch.job.reading.formats.table import LineTable, More
from oncewatch.job.reading.formats.text import CHUNK_BYTES, count_lines, endless_line
from oncewatch.job.reading.options import MAX_LINE_BYTES


class Tail:
    """Its `mark` moves on over whole records only. `rest` is what was seen after them."""

    def __init__(self, reader: FileReader, table: LineTable, mark: Mark) -> None:
        self.reader, self.table, self.mark, self.rest = reader, table, mark, b""
        self.is_at_end = False
        self._reading = reader.start(table.source.path, table)
        self._parse = table.parser(self._reading.wanted)
        can_skip = mark.line and not (table.needs_all_lines or reader.options.year)
        self._offset, self._line = (mark.length, mark.line) if can_skip else (0, 1)

    @classmethod
    def of(cls, reader: FileReader, name: str, mark: Mark) -> "Tail | None":
        """Return None unless the file is one table of lines."""
        table = next(reader.tables(Path(name)), None)
        if not (isinstance(table, LineTable) and table.source.path == Path(name)):
            return None
        return (
            cls(reader, table, mark) if table.columns and table.text.has_plain_line_ends else None
        )

    def goes_on_from(self, mark: Mark) -> bool:
        return (mark.length, mark.sample) == (self._offset, self.mark.sample)

    def read(self, size: int) -> Iterator[Piece]:
        """Read what lies in the file's first `size` bytes, not counting any compression."""
        self.is_at_end = False
        with cursor_in(str(self.table.source.path)) as cursor:
            is_resumed = self._offset and self._offset == self.mark.length
            if not cursor.move_to(self._offset) or (
                is_resumed and cursor.sample != self.mark.sample
            ):
                return
            self.rest = b""
            while data := cursor.read(min(self._left(cursor, size), CHUNK_BYTES)):
                is_cut = len(data) < self._left(cursor, size)
                data, more = self.rest + data, More.YES if is_cut else More.PERHAPS
                # It may just have been truncated, and these bytes belong elsewhere.
                if not cursor.is_intact:
                    return
                used = yield from self._take(data[: data.rfind(b"\n") + 1], more)
                cursor.passed(data[:used])
                self._offset, self.rest = cursor.at, data[used:]
                if cursor.at >= self.mark.length:
                    fields = cursor.sample, self.mark.position, cursor.at, self._line
                    self.mark = Mark(0, 0, *fields)
                if len(self.rest) > MAX_LINE_BYTES:
                    raise endless_line(self.table.source)
            self.is_at_end = not self._left(cursor, size)

    def _left(self, cursor: Cursor, size: int) -> int:
        return max(0, size - cursor.hole - cursor.at - len(self.rest))

    def _take(self, lines: bytes, more: More) -> Generator[Piece, None, int]:
        """Return how many of the bytes were whole records."""
        if not lines:
            return 0
        text = self.table.text.convert(lines)
        blocks, unfinished = self._parse(text, self._line, more)
        for block in map(self._reading.prepare, blocks):
            piece = self.reader.decode(self._reading, block, self.mark.position)
            self.mark = self.mark._replace(position=max(self.mark.position, piece.position))
            yield piece
        used = len(lines)
        for _ in range(unfinished.count(b"\n")):
            used = lines.rfind(b"\n", 0, max(0, used - 1)) + 1
        self._line += count_lines(self.table.text.convert(lines[:used]) if unfinished else text)
        return used
