"""A list of records under each location's key, read and written many at a time."""

from collections.abc import Callable, Iterator
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from oncewatch.operators.arrays import Marks, Numbers, binaries, offsets_of, order_by, owners
from oncewatch.operators.batches.events import concatenate
from oncewatch.operators.state import codec
from oncewatch.operators.state.store import Lists, Store, formats_of, in_pieces
from oncewatch.rules.network.keys import buffers, numbered, strings


class Records(NamedTuple):
    """Records in columns: each one's index into some keys, its fixed fields, and its context."""

    locations: Numbers
    fields: NDArray[Any]
    contexts: pa.Array

    def take(self, indexes: Numbers) -> "Records":
        return Records(
            self.locations[indexes], self.fields.take(indexes), self.contexts.take(indexes)
        )

    def only(self, marks: Marks) -> "Records":
        return self.take(np.flatnonzero(marks))

    def joined(self, other: "Records") -> "Records":
        return Records(
            np.append(self.locations, other.locations),
            concatenate([self.fields, other.fields]),
            pa.concat_arrays([self.contexts, other.contexts]),
        )


class RecordLists:
    """A `ListState` of records with fields of `dtype`, read and written for many keys at once.

    They have had that layout `since` a format. `migrate` takes a key and an element of an earlier
    one, and returns its fields and then its context.
    """

    def __init__(
        self,
        store: Store,
        name: str,
        dtype: np.dtype[Any],
        migrate: Callable[[str, bytes], tuple[Any, ...]] | None = None,
        since: int = 7,
    ) -> None:
        self._store, self._dtype, self._migrate = store, dtype, migrate
        self.name, self._stamp = name, codec.stamp(b"", since)
        self.none = Records(np.empty(0, np.int64), np.empty(0, dtype), pa.array([], pa.string()))

    def stored_keys(self) -> Iterator[pa.Array]:
        return in_pieces(self._store.keys(self.name))

    def read(self, keys: pa.Array) -> Records:
        sizes, elements = self._store.lists(self._lists(keys))
        if not len(elements):
            return self.none
        if is_older := min(formats_of(elements)) < self._stamp[0]:
            pairs = zip(strings(keys.take(owners(sizes))), strings(elements), strict=True)
            elements = pa.array(starmap(self._migrated, pairs), pa.binary())
        stop = 1 + self._dtype.itemsize
        fields = buffers(pc.binary_slice(elements, 1, stop))[1].copy().view(self._dtype)
        contexts = pc.binary_replace_slice(elements, 0, stop, b"").cast(pa.string())
        records = Records(owners(sizes), fields, contexts)
        if is_older:
            self.write(keys, records.locations, records)
        return records

    def write(self, keys: pa.Array, changed: Numbers, records: Records) -> None:
        """Replace the lists of the `changed` locations, which may repeat."""
        if not len(changed := np.unique(changed)):
            return
        records = records.only(np.isin(records.locations, changed))
        locations, fields, contexts = records.take(order_by(records.locations))
        widths = np.full(len(fields), self._dtype.itemsize)
        heads = binaries(offsets_of(widths), fields.view(np.uint8))
        elements = pc.binary_join_element_wise(self._stamp, heads, contexts.cast(pa.binary()), b"")
        sizes = np.bincount(changed.searchsorted(locations), minlength=len(changed))
        self._store.set_lists(self._lists(keys.take(changed)), sizes, elements)

    def _migrated(self, key: str, element: bytes) -> bytes:
        if not self._migrate or element[0] >= self._stamp[0]:
            return element
        *fields, context = self._migrate(key, element)
        record: bytes = np.array([tuple(fields)], self._dtype).tobytes()
        return b"".join([self._stamp, record, context.encode()])

    def _lists(self, keys: pa.Array) -> Lists:
        return Lists([self.name], np.zeros(len(keys), np.int64), keys)


def number_together(first: pa.Array, second: pa.Array) -> tuple[Numbers, Numbers, pa.Array]:
    """Return each text's index into the different ones of both, and those."""
    numbers, texts = numbered(pa.concat_arrays([first, second]))
    return numbers[: len(first)], numbers[len(first) :], texts
