"""Opening a file by its content rather than its name."""

import re
from pathlib import Path

from oncewatch.job.reading.formats.delimited import DelimitedTable
from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.jsonfile import JsonTable
from oncewatch.job.reading.formats.table import Table
from oncewatch.job.reading.formats.text import Text, unpacked
from oncewatch.job.reading.options import ReadOptions
from oncewatch.rules.errors import UsageError

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_PACKINGS = {
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"7z\xbc": "7z",
}


def open_table(path: Path, options: ReadOptions, is_known: IsKnown) -> Table:
    with unpacked(path) as (content, file):
        magic, zipped = content.read(512), content is not file
    packing = next((n for start, n in _OTHER_PACKINGS.items() if magic.startswith(start)), None)
    if (
        packing
        or magic[257:262] == b"ustar"
        or (zipped and magic.startswith((b"PAR1", *_WORKBOOKS)))
    ):
        raise UsageError(
            f"{path} is packed with {packing or ('gzip' if zipped else 'tar')}; unpack it"
        )

    table: Table
    if magic.startswith(b"PAR1\x15"):
        from oncewatch.job.reading.formats.parquet import ParquetTable

        table = ParquetTable(path)
    elif magic.startswith(_WORKBOOKS):
        from oncewatch.job.reading.formats.workbook import WorkbookTable

        table = WorkbookTable(path, options.sheet, is_known)
    else:
        text = Text(path, options.encoding)
        head = next(text.chunks(), b"")
        if _is_json(head):
            return JsonTable(text, head, options.preset, is_known)
        if head[:100].lstrip().startswith((b"<?xml", b"<html", b"<!DOCTYPE")):
            raise UsageError(f"{path} is XML or HTML; export it as CSV, JSON or a workbook")
        table = DelimitedTable(text, head, is_known)
    if options.preset and table.columns:
        raise UsageError(f"--preset reads JSON, but {path} is {table.describe()}")
    return table


def _is_json(head: bytes) -> bool:
    """The first line may be broken, as in a log that was cut off."""
    starts = rb'\s*(?:[\[\s]*\{\s*["}]|\[\s*\]\s*\Z|\[\[)|(?:[^\n]*\n){1,3}\{"[^\n]*\}\s*\n'
    return re.match(starts, head[: 1 << 16]) is not None
