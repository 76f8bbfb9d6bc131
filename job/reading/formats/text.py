"""A file's text, whatever its packing, encoding and line ends, as chunks of UTF-8."""

import codecs
from collections.abc import Iterator

import numpy as np

from oncewatch.job.reading.formats.encodings import detect_encoding
from oncewatch.job.reading.formats.sources import Source
from oncewatch.job.reading.options import MAX_LINE_BYTES, MAX_RECORD_BYTES
from oncewatch.rules.errors import FlagError, UsageError
from oncewatch.rules.parsing.document import unicode_encoding

CHUNK_BYTES = 4 << 20
_SAMPLE_BYTES = 1 << 19

# Bytes that cannot be decoded become 0xFF, which is not UTF-8 either, so their record is rejected.
codecs.register_error("oncewatch.mark", lambda error: ("\udcff", getattr(error, "end", 0)))


class Text:
    """Reads a file any number of times. `encoding` is known once a byte has shown it."""

    def __init__(self, source: Source, encoding: str | None, usual: str | None = None) -> None:
        """Without an `encoding` or a mark, it is the `usual` one, or else detected."""
        self.source = source
        self.bytes_read = 0
        with source.open() as (content, _):
            head = content.read(4096)
        marked = unicode_encoding(head)
        # Python's utf-16 codec would assume this machine's byte order where there is no mark.
        vague = encoding is not None and codecs.lookup(encoding).name in ("utf-16", "utf-32")
        if vague and head and not marked:
            raise FlagError(
                f"{source.name} does not look like {encoding}; leave out --encoding, "
                f"or give the byte order too, as in {encoding}-le"
            )
        self.encoding = marked if marked and (vague or b"\0" not in head) else encoding or marked
        self.encoding = self.encoding or usual

    @property
    def has_plain_line_ends(self) -> bool:
        """Whether the file can be cut after any byte 10."""
        return not (self.encoding or "").startswith(("utf-16", "utf-32"))

    def convert(self, lines: bytes) -> bytes:
        """Do to some whole lines of the file what `chunks` does to all."""
        if self.encoding is None and not lines.isascii():
            self.encoding = detect_encoding(self.source.name, lines)
        if self.encoding not in (None, "utf-8"):
            lines = lines.decode(self.encoding, "oncewatch.mark").encode(errors="surrogateescape")
        return _with_line_feeds(lines.removeprefix(codecs.BOM_UTF8))

    def chunks(self) -> Iterator[bytes]:
        """Yield UTF-8 with only `\\n` for line ends, and no byte-order mark."""
        started, after_return = False, False
        for chunk in self._as_utf8():
            while not started and chunk.startswith(codecs.BOM_UTF8):
                chunk = chunk[3:]
            started = True
            if after_return:
                chunk = chunk.removeprefix(b"\n")
            after_return = chunk.endswith(b"\r")
            yield _with_line_feeds(chunk)

    def lines(self) -> Iterator[bytes]:
        """Yield chunks of whole lines, each with its line end."""
        rest = b""
        for chunk in self.chunks():
            end = chunk.rfind(b"\n") + 1
            if end:
                yield b"".join((rest, memoryview(chunk)[:end]))
                rest = b""
            rest += chunk[end:]
            if len(rest) > MAX_LINE_BYTES:
                raise endless_line(self.source)
        if rest := rest.rstrip(b"\x1a\0"):
            yield rest + b"\n"

    def _as_utf8(self) -> Iterator[bytes]:
        decoder = None
        with self.source.open() as (content, file):
            while chunk := content.read(_SAMPLE_BYTES if self.source.is_sampled else CHUNK_BYTES):
                if self.encoding is None and not chunk.isascii():
                    chunk += content.readline(MAX_RECORD_BYTES)
                    self.encoding = detect_encoding(self.source.name, chunk)
                self.bytes_read = file.tell()
                if self.encoding is not None and self.encoding != "utf-8":
                    decoder = decoder or codecs.getincrementaldecoder(self.encoding)(
                        "oncewatch.mark"
                    )
                    chunk = decoder.decode(chunk).encode(errors="surrogateescape")
                yield chunk
        if decoder:
            yield decoder.decode(b"", True).encode(errors="surrogateescape")


def endless_line(source: Source) -> UsageError:
    return UsageError(
        f"{source.name} has a line of more than {MAX_LINE_BYTES >> 20} MiB; "
        f"the limit for a record is {MAX_RECORD_BYTES >> 20} MiB"
    )


def _with_line_feeds(chunk: bytes) -> bytes:
    if b"\r" not in chunk:
        return chunk
    return chunk.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def count_lines(chunk: bytes) -> int:
    """Count line breaks, several times as fast as `bytes.count`. A piece fits the cache."""
    data, size = np.frombuffer(chunk, np.uint8), 1 << 19
    pieces = (data[start : start + size] for start in range(0, len(data), size))
    return sum(int(np.count_nonzero(piece == ord("\n"))) for piece in pieces)


def readable(data: bytes | str) -> str:
    """Return a record's text for a reject, with bytes that are not UTF-8 written as escapes."""
    if isinstance(data, str):
        data = data.encode(errors="surrogateescape")
    return data[:MAX_RECORD_BYTES].decode(errors="backslashreplace")


def has_long_line(chunk: bytes) -> bool:
    """Tell, without splitting the chunk, whether a line may be longer than a record can be."""
    step = MAX_RECORD_BYTES // 2
    return any(chunk.find(b"\n", at, at + step) < 0 for at in range(0, len(chunk) - step, step))
