"""Taking messages out of what Kafka's tools wrap them in: Confluent's framing, and Connect's."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from oncewatch.job.live.topics.avro import FRAME_BYTES, AvroSchema
from oncewatch.job.live.topics.blocks import Messages
from oncewatch.job.reading.formats.jsonrecords import DECODER, BadRecordError
from oncewatch.job.reading.formats.table import Block
from oncewatch.job.reading.formats.text import readable
from oncewatch.job.reading.options import MAX_RECORD_BYTES, TOO_LONG
from oncewatch.operators.arrays import Marks, Numbers
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.records import Reject
from oncewatch.rules.names import fold

PROTOBUF = (
    "Protobuf is not read; decode it in a PyFlink job of your own, and add the operator "
    "count_episodes (docs/operator.md)"
)

_FEW = 32
_MAX_SCHEMAS = 1000
_BEFORE_PAYLOAD = re.compile(rb'\s*\{\s*"schema"\s*:.*?,\s*"payload"\s*:\s*', re.DOTALL)


class Unwrapped(NamedTuple):
    """The messages as plain JSON, but for those that are in columns already or are rejected."""

    messages: Messages
    blocks: list[Block]
    rejects: list[Reject]


class Unwrapper:
    """Tombstones are passed over. A job whose `columns` reach into a `payload` keeps that wrapper.

    If it is given the `wanted` columns, it reads Avro straight into those where it can.
    """

    def __init__(self, origin: Origin, columns: Iterable[str], wanted: Sequence[str] = ()) -> None:
        self._origin, self._wanted = origin, {fold(name): name for name in wanted}
        self._opens_payloads = not any(fold(name).startswith("payload.") for name in columns)
        self._schemas: dict[int, AvroSchema] = {}
        self._prefix = b""
        """All before the payload of the last message from Connect, which the next will share."""

    def unwrap(self, messages: Messages) -> Unwrapped:
        data, starts = np.frombuffer(messages.values, np.uint8), messages.starts
        first, second, third = (data.take(starts + n, mode="clip") for n in range(3))
        are_framed = (first == 0) & (messages.ends - starts >= FRAME_BYTES)
        may_be_wrapped = (second <= ord(" ")) | (third == ord("s")) | (third == ord("p"))
        has_payloads = self._opens_payloads and may_be_wrapped.any()
        has_payloads = has_payloads and b'"payload"' in messages.values
        if not (are_framed.any() or has_payloads or len(messages.tombstones)):
            return Unwrapped(messages, [], [])
        are_left, blocks = np.ones(len(starts), bool), []
        are_left[messages.tombstones] = False
        if self._wanted and are_framed.any():
            blocks = self._in_columns(messages, np.flatnonzero(are_framed), are_left)
        values, rejects, rows = {}, [], np.flatnonzero(are_left)
        spans = zip(rows.tolist(), starts[rows].tolist(), messages.ends[rows].tolist(), strict=True)
        for row, start, end in spans:
            value = messages.values[start:end]
            try:
                plain = self._unframed(value, messages) if are_framed[row] else value
            except BadRecordError as error:
                source = self._origin.at(int(messages.positions[row]))
                rejects.append(Reject(error.args[0], error.args[1], source, readable(value)))
                continue
            if (payload := self._payload(plain) if has_payloads else plain) is not None:
                values[row] = payload
        return Unwrapped(messages.with_values(values), blocks, rejects)

    def _in_columns(self, messages: Messages, rows: Numbers, are_left: Marks) -> list[Block]:
        """Read the framed messages that Polars can, and mark them as no longer left."""
        data, starts, blocks = np.frombuffer(messages.values, np.uint8), messages.starts, []
        rows = rows[(messages.ends - starts)[rows] <= MAX_RECORD_BYTES]
        ids = data[starts[rows, None] + np.arange(1, FRAME_BYTES)].view(">i4").ravel()
        for number in map(int, messages.head.get("schemas", ())):
            own = rows[ids == number]
            with suppress(BadRecordError):
                if len(own) <= _FEW or not (schema := self._avro(number, messages)):
                    continue
                is_own = np.zeros(len(starts), bool)
                is_own[own] = True
                some = data if is_own.all() else data[is_own.repeat(messages.ends + 1 - starts)]
                if (found := schema.as_columns(some.tobytes(), len(own))) is not None:
                    blocks.append(self._block(found, messages, own, schema))
                    are_left[own] = False
        return blocks

    def _block(
        self, found: dict[str, pa.Array], messages: Messages, rows: Numbers, schema: AvroSchema
    ) -> Block:
        by_name, missing = {fold(n): c for n, c in found.items()}, pa.nulls(len(rows), pa.string())
        columns = {name: by_name.get(own, missing) for own, name in self._wanted.items()}

        def record(index: int) -> str:
            row = rows[index]
            start = messages.ends[row - 1] + 1 if row else 0
            with suppress(BadRecordError):
                return readable(schema.as_json(messages.values[start : messages.ends[row]]))
            return readable(messages.values[start : messages.ends[row]])

        return Block(columns, messages.positions[rows], record)

    def _unframed(self, value: bytes, messages: Messages) -> bytes:
        number, body = int.from_bytes(value[1:FRAME_BYTES], "big", signed=True), value[FRAME_BYTES:]
        if len(value) > MAX_RECORD_BYTES:
            raise BadRecordError("too-long", TOO_LONG)
        if str(number) in messages.head.get("schemas", ()):
            schema = self._avro(number, messages)
            return schema.as_json(value) if schema else body
        if body.strip()[:1] + body.strip()[-1:] in (b"{}", b"[]"):
            return body
        raise BadRecordError(
            "bad-record",
            f"it is framed with schema {number}, and is not JSON. For Avro, give "
            f"--schema-registry. {PROTOBUF}",
        )

    def _avro(self, number: int, messages: Messages) -> AvroSchema | None:
        """Return None if the schema is for JSON."""
        if number not in self._schemas:
            if not (answers := messages.head["schemas"][str(number)]):
                raise BadRecordError("bad-record", f"the Schema Registry has no schema {number}")
            if (kind := answers[-1].get("schemaType") or "AVRO") == "JSON":
                return None
            if kind != "AVRO":
                cause = PROTOBUF if kind == "PROTOBUF" else "only Avro and JSON are read"
                raise BadRecordError("bad-record", f"schema {number} is {kind}: {cause}")
            if len(self._schemas) >= _MAX_SCHEMAS:
                self._schemas.clear()
            self._schemas[number] = AvroSchema(answers)
        return self._schemas[number]

    def _payload(self, value: bytes) -> bytes | None:
        """Return the payload of a message from Connect, None if that is null, or else the value."""
        if self._prefix and value.startswith(self._prefix) and value.endswith(b"}}"):
            return value[len(self._prefix) : -1]
        with suppress(ValueError, RecursionError):
            whole = json.loads(value) if b'"payload"' in value else None
            if isinstance(whole, dict) and whole.keys() == {"schema", "payload"}:
                if match := _BEFORE_PAYLOAD.match(value):
                    with suppress(ValueError):
                        json.loads(payload := value[match.end() :].rstrip()[:-1])
                        self._prefix = match[0]
                        return None if whole["payload"] is None else payload
                # Its numbers are kept as they were written.
                payload = DECODER.decode(value.decode())["payload"]
                return None if payload is None else json.dumps(payload).encode()
        return value
