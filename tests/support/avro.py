"""Avro messages as Confluent's serializer frames them, and a stand-in for its Schema Registry."""

import io
import json
from contextlib import contextmanager

import fastavro

from tests.support.servers import QuietHandler, listening

ALARM = {
    "type": "record",
    "name": "Alarm",
    "fields": [
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "alarm", "type": "string"},
        {"name": "cell", "type": ["null", "string"]},
    ],
}


def frame(number, body):
    return b"\0" + number.to_bytes(4, "big") + body


def encoded(record, schema=ALARM, number=1):
    fastavro.schemaless_writer(body := io.BytesIO(), schema, record)
    return frame(number, body.getvalue())


@contextmanager
def registry(schemas, authorization=None):
    """Yield a server with a `url`, which answers only while `is_up`."""

    class Handler(QuietHandler):
        def do_GET(self):
            schema = schemas.get(int(self.path.removeprefix("/schemas/ids/")))
            status, answer = 200, {"schema": json.dumps(schema)}
            if not server.is_up or self.headers["authorization"] != authorization:
                status, answer = 503, {}
            elif schema is None:
                status, answer = 404, {"error_code": 40403}
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

    with listening(Handler) as server:
        server.is_up, server.url = True, f"http://127.0.0.1:{server.server_port}"
        yield server
