"""Opening a file by its content rather than its name."""

import re
from collections.abc import Iterator
from contextlib import suppress

from oncewatch.job.reading.formats.archives import decompressed, is_archive, members
from oncewatch.job.reading.formats.delimited import DelimitedTable
from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.jsonfile import open_json
from oncewatch.job.reading.formats.keyvalue import PairTable, has_pairs
from oncewatch.job.reading.formats.logs import LogTable
from oncewatch.job.reading.formats.sources import Source, compression_of
from oncewatch.job.reading.formats.table import Table
from oncewatch.job.reading.formats.text import Text
from oncewatch.job.reading.formats.traps import TrapTable
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules.errors import FlagError, UsageError
from oncewatch.rules.names import fold

_PARQUET = b"PAR1\x15"
_AVRO = b"Obj\x01"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_ARCHIVES = {b"7z\xbc": "7z", b"Rar!\x1a": "rar"}


def open_tables(
    source: Source, options: ReadOptions, is_known: IsKnown, is_member: bool = False
) -> Iterator[Table]:
    """Yield a file's tables. Each can be read until the next one is asked for."""
    with source.open() as (content, file):
        magic, is_compressed = content.read(512), content is not file
    for start, name in _OTHER_ARCHIVES.items():
        if magic.startswith(start):
            raise UsageError(f"{source.name} is packed with {name}; unpack it")
    if is_compressed and magic.startswith((_PARQUET, *_WORKBOOKS)):
        for copy in decompressed(source):
            yield from open_tables(copy, options, is_known, is_member)
    elif is_archive(source, magic):
        if is_member:
            raise UsageError(f"{source.name} is an archive in an archive; unpack the outer one")
        for member in members(source):
            yield from open_tables(member, options, is_known, True)
    elif magic.startswith(_PARQUET):
        from oncewatch.job.reading.formats.parquet import ParquetTable

        yield _without_preset(ParquetTable(source), options)
    elif magic.startswith(_AVRO):
        from oncewatch.job.reading.formats.avro import AvroTable

        table = AvroTable(source, None if options.reads_lines else options.preset, is_known)
        yield _without_preset(table, options) if options.reads_lines else table
    elif magic.startswith(_WORKBOOKS):
        from oncewatch.job.reading.formats.workbook import open_sheets

        for sheet in open_sheets(source, options.sheet, is_known):
            yield _without_preset(sheet, options)
    elif options.reads_lines:
        yield _open_log(source, options, is_known)
    else:
        yield _open_text(Text(source, options.encoding), options, is_known)


def is_packed_file(start: bytes) -> bool:
    """Tell from a file's first 262 bytes or more that it is not stored as plain text."""
    is_container = start.startswith((_PARQUET, _AVRO, *_WORKBOOKS)) or start[257:262] == b"ustar"
    return is_container or bool(compression_of(start))


def _open_log(source: Source, options: ReadOptions, is_known: IsKnown) -> Table:
    """A log has bytes from many devices, so a few strange ones must not decide its encoding."""
    text = Text(source, options.encoding, "utf-8")
    if options.preset == "snmptrapd":
        return TrapTable(text, is_known)
    if not options.preset and b"line" in next(text.chunks(), b"")[:4096].lower():
        with suppress(UsageError):
            table = _open_text(Text(source, options.encoding), options, is_known)
            if "line" in map(fold, table.columns):
                return table
    return LogTable(text, options.preset)


def _open_text(text: Text, options: ReadOptions, is_known: IsKnown) -> Table:
    head = next(text.chunks(), b"")
    if _is_json(head):
        return open_json(text, head, options.preset, is_known)
    if head[:100].lstrip().startswith((b"<?xml", b"<html", b"<!DOCTYPE")):
        raise UsageError(f"{text.source.name} is XML or HTML; export it as CSV, JSON or a workbook")
    if has_pairs(head):
        return _without_preset(PairTable(text), options)
    return _without_preset(DelimitedTable(text, head, is_known), options)


def _without_preset(table: Table, options: ReadOptions) -> Table:
    if options.preset and table.columns:
        kind = "a log" if options.reads_lines else "JSON"
        raise FlagError(f"--preset reads {kind}, but {table.source.name} is {table.describe()}")
    return table


def _is_json(head: bytes) -> bool:
    """The first line may be broken, as in a log that was cut off."""
    starts = rb'\s*(?:[\[\s]*\{\s*["}]|\[\s*\]\s*\Z|\[\[)|(?:[^\n]*\n){1,3}\{"[^\n]*\}\s*\n'
    return re.match(starts, head[: 1 << 16]) is not None
