"""The key of a location or a group: JSON of its value in each folded column."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray


def location_key(values: Mapping[str, str]) -> str:
    return json.dumps(values, sort_keys=True)


def location_keys(columns: Mapping[str, pa.Array], size: int) -> pa.Array:
    """Return `location_key` of each of so many rows."""
    parts, before = [], "{"
    for name in sorted(columns):
        parts += [f'{before}{json.dumps(name)}: "', escaped(columns[name])]
        before = '", '
    return pc.binary_join_element_wise(*parts, '"}', "") if parts else pa.repeat("{}", size)


def escaped(texts: pa.Array) -> pa.Array:
    """Return each text as it stands between the quotes of JSON."""
    _, data = buffers(texts)
    if not len(data) or (
        ord(" ") <= data.min()
        and data.max() <= ord("~")
        and ord('"') not in data
        and ord("\\") not in data
    ):
        return texts
    special = pc.match_substring_regex(texts, r"[^ !#-\[\]-~]")
    quoted = map(json.encoder.encode_basestring_ascii, strings(texts.filter(special)))
    inner = pc.utf8_slice_codeunits(pa.array(quoted, pa.string()), 1, -1)
    return pc.replace_with_mask(texts, special, inner)


def buffers(texts: pa.Array) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    """Return the offsets of the texts or byte strings, from zero, and all their bytes."""
    if not len(texts):
        return np.zeros(1, np.int32), np.empty(0, np.uint8)
    _, stored, data = texts.buffers()
    offsets = np.frombuffer(stored, np.int32, len(texts) + 1, 4 * texts.offset)
    first, stop = offsets[0], offsets[-1]
    return offsets - first if first else offsets, np.frombuffer(data or b"", np.uint8)[first:stop]


def filled(texts: pa.Array, text: str) -> pa.Array:
    """Like `fill_null`, which copies even where there is no null."""
    return texts.fill_null(text) if texts.null_count else texts


def strings(texts: pa.Array) -> list[Any]:
    """Like `to_pylist`, which is ten times slower."""
    listed: list[Any] = texts.to_numpy(zero_copy_only=False).tolist()
    return listed


def numbered(texts: pa.Array) -> tuple[NDArray[np.int32], pa.Array]:
    """Number the different values as they first appear. Returns the numbers and those values."""
    coded = texts.dictionary_encode(null_encoding="encode")
    return coded.indices.to_numpy(), coded.dictionary
