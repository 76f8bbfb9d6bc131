"""A list of records under each location's key, read and written many at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.operators import codec
from oncewatch.operators.arrays import Marks, Numbers, binaries, offsets_of, order_by, owners
from oncewatch.operators.events import concatenate
from oncewatch.operators.store import Lists, Store
from oncewatch.rules.keys import buffers, numbered, strings

_STAMP = codec.stamp(b"", 7)


class Records(NamedTuple):
    """Each has a location, as an index into some keys, fields of a fixed size, and a context."""

    places: Numbers
    fields: NDArray[Any]
    contexts: pa.Array

    def take(self, indexes: Numbers) -> "Records":
        return Records(self.places[indexes], self.fields.take(indexes), self.contexts.take(indexes))

    def only(self, marks: Marks) -> "Records":
        return self.take(np.flatnonzero(marks))

    def joined(self, other: "Records") -> "Records":
        return Records(
            np.append(self.places, other.places),
            concatenate([self.fields, other.fields]),
            pa.concat_arrays([self.contexts, other.contexts]),
        )


class RecordLists:
    def __init__(self, store: Store, name: str, dtype: np.dtype[Any]) -> None:
        self._store = store
        self._name = name
        self._dtype = dtype
        self.none = Records(np.empty(0, np.int64), np.empty(0, dtype), pa.array([], pa.string()))

    def read(self, keys: pa.Array) -> Records:
        sizes, elements = self._store.lists(self._lists(keys))
        for stamp in pc.binary_slice(elements, 0, 1).unique().to_pylist():
            codec.unstamp(stamp)
        stop = 1 + self._dtype.itemsize
        fields = buffers(pc.binary_slice(elements, 1, stop))[1].copy().view(self._dtype)
        contexts = pc.binary_replace_slice(elements, 0, stop, b"").cast(pa.string())
        return Records(owners(sizes), fields, contexts)

    def upgrade(self, keys: pa.Array, convert: Callable[[str, bytes], tuple[Any, ...]]) -> None:
        """Rewrite what earlier formats stored. `convert` gives an element's fields and context."""
        sizes, elements = self._store.lists(self._lists(keys))
        if len(elements) and elements[0].as_py()[:1] < _STAMP:
            places, names = owners(sizes), strings(keys)
            pairs = zip(places.tolist(), strings(elements), strict=True)
            new = [convert(names[place], element) for place, element in pairs]
            fields = np.array([record[:-1] for record in new], self._dtype)
            self.write(keys, places, Records(places, fields, pa.array([x[-1] for x in new])))

    def write(self, keys: pa.Array, changed: Numbers, records: Records) -> None:
        """Replace the lists of the `changed` places, which may repeat."""
        if not len(changed := np.unique(changed)):
            return
        records = records.only(np.isin(records.places, changed))
        places, fields, contexts = records.take(order_by(records.places))
        widths = np.full(len(fields), self._dtype.itemsize)
        heads = binaries(offsets_of(widths), fields.view(np.uint8))
        elements = pc.binary_join_element_wise(_STAMP, heads, contexts.cast(pa.binary()), b"")
        sizes = np.bincount(changed.searchsorted(places), minlength=len(changed))
        self._store.set_lists(self._lists(keys.take(changed)), sizes, elements)

    def _lists(self, keys: pa.Array) -> Lists:
        return Lists([self._name], np.zeros(len(keys), np.int64), keys)


def number_together(first: pa.Array, second: pa.Array) -> tuple[Numbers, Numbers, pa.Array]:
    """Return each text's index into the different ones of both, and those."""
    numbers, texts = numbered(pa.concat_arrays([first, second]))
    return numbers[: len(first)], numbers[len(first) :], texts
