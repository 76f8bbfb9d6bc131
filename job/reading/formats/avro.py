"""Avro, which is read as the JSON that it stands for."""

import json
from collections.abc import Iterator
from datetime import date, time
from itertools import islice

import fastavro

from oncewatch.job.reading.formats.headers import IsKnown
from oncewatch.job.reading.formats.jsonfile import JsonTable, JsonValues, joined
from oncewatch.job.reading.formats.sources import Source
from oncewatch.rules.errors import UsageError


def as_json(record: object) -> bytes:
    return json.dumps(record, default=_text).encode()


def _text(value: object) -> str:
    """Return a logical type, or bytes, as text."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value.isoformat() if isinstance(value, date | time) else str(value)


class AvroTable(JsonTable):
    """An Avro container file, which has its schema in it. A position is a record's number."""

    def __init__(self, source: Source, preset: str | None, is_known: IsKnown) -> None:
        super().__init__(source)
        self._start(preset, is_known)

    def describe(self) -> str:
        return "Avro"

    def _values(self) -> Iterator[JsonValues]:
        with self.source.open() as (content, _):
            try:
                records = enumerate(fastavro.reader(content), 1)
                while some := list(islice(records, self.block_rows // 10)):
                    yield from joined([(as_json(record), number) for number, record in some])
            except Exception as error:  # Its codecs and its decoder each have their own.
                cause = f"is a damaged or incomplete Avro file: {error!r}"
                raise UsageError(f"{self.source.name} {cause}") from None
