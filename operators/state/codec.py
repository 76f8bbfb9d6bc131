"""How values are stored in checkpoints. Each begins with one byte: its format version."""

import json
import sys
from array import array
from collections.abc import Sequence
from typing import Any

FORMAT = 8

_ENCODER = json.JSONEncoder(separators=(",", ":"), check_circular=False)

assert sys.byteorder == "little", "stored integers are little-endian"


def stamp(body: bytes, since: int = 1) -> bytes:
    """Put a format before a value's body: `since`, the one that gave it its present shape."""
    return bytes([since]) + body


def format_of(stored: bytes) -> int:
    if not (stored and 1 <= stored[0] <= FORMAT):
        found = stored[0] if stored else "none"
        raise ValueError(
            f"the state has format {found}, but this release reads formats up to {FORMAT}; "
            "restore it with the release that wrote it, or a later one"
        )
    return stored[0]


def unstamp(stored: bytes) -> memoryview:
    format_of(stored)
    return memoryview(stored)[1:]


def dump_json(value: object, since: int = 1) -> bytes:
    return stamp(_ENCODER.encode(value).encode(), since)


def load_json(stored: bytes) -> Any:
    return json.loads(str(unstamp(stored), "ascii"))


def dump_times(times: Sequence[int]) -> bytes:
    return stamp(array("q", times).tobytes())


def load_times(stored: bytes) -> tuple[int, ...]:
    return tuple(unstamp(stored).cast("q"))
