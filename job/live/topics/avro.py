"""Avro messages in Confluent's framing: a zero byte, four with the schema's id, and a record."""

import io
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import fastavro
import pyarrow as pa

from oncewatch.job.reading.formats.avro import as_json
from oncewatch.job.reading.formats.jsonrecords import BadRecordError, flatten_table

FRAME_BYTES = 5

_SYNC = bytes(16)
_PLAIN = ("null", "string", "int", "long", "boolean", "float", "double", "enum")
_TIMES = (None, "timestamp-millis", "timestamp-micros")


class AvroSchema:
    """A writer's schema, from the registry's answers for what it refers to and for itself."""

    def __init__(self, answers: Sequence[Mapping[str, Any]]) -> None:
        named: dict[str, Any] = {}
        try:
            for answer in answers:
                self._schema = json.loads(answer["schema"])
                self._parsed = fastavro.parse_schema(self._schema, named)
        except Exception as error:  # The library has several kinds.
            raise BadRecordError("bad-record", f"its schema is not Avro: {error!r}") from None
        self._header = _header(self._schema) if _is_plain(self._schema) else b""

    def as_json(self, message: bytes) -> bytes:
        body = io.BytesIO(message[FRAME_BYTES:])
        try:
            text = as_json(fastavro.schemaless_reader(body, self._parsed))
        except Exception as error:  # No message, however broken, may fail the job.
            raise BadRecordError("bad-record", f"it does not fit its schema: {error!r}") from None
        if body.read(1):
            raise BadRecordError("bad-record", "it is longer than its schema allows")
        return text

    def as_columns(self, data: bytes, size: int) -> dict[str, pa.Array] | None:
        """Read so many messages at once, each followed by a line end, or return None.

        With their frames and line ends as two more fields, they are one block of an Avro file,
        which Polars reads twenty times as fast. Those fields show up a message of a wrong length.
        """
        if not self._header:
            return None
        import polars

        file = io.BytesIO()
        file.write(self._header)
        for number in (size, len(data)):
            fastavro.schemaless_writer(file, "long", number)
        file.writelines([data, _SYNC])
        file.seek(0)
        with suppress(Exception, polars.exceptions.PanicException):
            read = polars.read_avro(file)
            edges = [read[name].unique().to_list() for name in ("frame", "end")]
            if edges == [[data[:FRAME_BYTES]], [b"\n"]]:
                records = read["record"].struct.unnest()
                table = records.to_arrow(compat_level=polars.CompatLevel.oldest())
                table.validate(full=True)
                return {name: _narrowed(column) for name, column in flatten_table(table)}
        return None


def _is_plain(schema: Any) -> bool:
    """Tell whether it has only records, single values, and unions of one of those with null."""
    if isinstance(schema, list):
        return len(schema) == 2 and "null" in schema and all(map(_is_plain, schema))
    if not isinstance(schema, dict):
        return schema in _PLAIN
    if schema["type"] == "record":
        return all(_is_plain(field["type"]) for field in schema["fields"])
    return _is_plain(schema["type"]) and schema.get("logicalType") in _TIMES


def _header(schema: Any) -> bytes:
    frame, end = (
        {"name": name, "type": {"type": "fixed", "name": f"oncewatch_{name}", "size": size}}
        for name, size in (("frame", FRAME_BYTES), ("end", 1))
    )
    fields, file = [frame, {"name": "record", "type": schema}, end], io.BytesIO()
    outer = {"type": "record", "name": "oncewatch_message", "fields": fields}
    fastavro.writer(file, outer, [], sync_marker=_SYNC)
    return file.getvalue()


def _narrowed(column: pa.Array) -> pa.Array:
    is_text = pa.types.is_large_string(column.type) or pa.types.is_dictionary(column.type)
    return column.cast(pa.string()) if is_text else column
