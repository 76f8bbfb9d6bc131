"""A file's text, whatever its packing, encoding and line ends, as chunks of UTF-8."""

import codecs
import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

from oncewatch.job.reading.formats.encodings import detect_encoding
from oncewatch.job.reading.options import MAX_LINE_BYTES, MAX_RECORD_BYTES
from oncewatch.rules.document import unicode_encoding
from oncewatch.rules.errors import UsageError

CHUNK_BYTES = 4 << 20

# Bytes that cannot be decoded become 0xFF, which is not UTF-8 either, so their record is rejected.
codecs.register_error("oncewatch.mark", lambda error: ("\udcff", getattr(error, "end", 0)))


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[BufferedIOBase, BufferedIOBase]]:
    """Open a file, through gzip if need be. Yields its content, and the file itself."""
    try:
        with path.open("rb") as file:
            yield (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file), file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UsageError(f"{path} is a damaged or incomplete gzip file: {error}") from None
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror or error}") from None


class Text:
    """Reads a file any number of times. `encoding` is known once a byte has shown it."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.path = path
        self.bytes_read = 0
        with unpacked(path) as (content, _):
            head = content.read(4096)
        marked = unicode_encoding(head)
        # Python's utf-16 codec would assume this machine's byte order where there is no mark.
        vague = encoding is not None and codecs.lookup(encoding).name in ("utf-16", "utf-32")
        if vague and head and not marked:
            raise UsageError(
                f"{path} does not look like {encoding}; leave out --encoding, "
                f"or give the byte order too, as in {encoding}-le"
            )
        self.encoding = marked if marked and (vague or b"\0" not in head) else encoding or marked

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
            if b"\r" in chunk:
                chunk = (
                    chunk.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                )
            yield chunk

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
                raise UsageError(
                    f"{self.path} has a line of more than {MAX_LINE_BYTES >> 20} MiB; "
                    f"the limit for a record is {MAX_RECORD_BYTES >> 20} MiB"
                )
        if rest := rest.rstrip(b"\x1a\0"):
            yield rest + b"\n"

    def _as_utf8(self) -> Iterator[bytes]:
        decoder = None
        with unpacked(self.path) as (content, file):
            while chunk := content.read(CHUNK_BYTES):
                if self.encoding is None and not chunk.isascii():
                    chunk += content.readline(MAX_RECORD_BYTES)
                    self.encoding = detect_encoding(str(self.path), chunk)
                self.bytes_read = file.tell()
                if self.encoding is not None and self.encoding != "utf-8":
                    decoder = decoder or codecs.getincrementaldecoder(self.encoding)(
                        "oncewatch.mark"
                    )
                    chunk = decoder.decode(chunk).encode(errors="surrogateescape")
                yield chunk
        if decoder:
            yield decoder.decode(b"", True).encode(errors="surrogateescape")


def readable(data: bytes | str) -> str:
    """Return a record's text for a reject, with bytes that are not UTF-8 written as escapes."""
    if isinstance(data, str):
        data = data.encode(errors="surrogateescape")
    return data[:MAX_RECORD_BYTES].decode(errors="backslashreplace")


def has_long_line(chunk: bytes) -> bool:
    """Tell, without splitting the chunk, whether a line may be longer than a record can be."""
    step = MAX_RECORD_BYTES // 2
    return any(chunk.find(b"\n", at, at + step) < 0 for at in range(0, len(chunk) - step, step))
