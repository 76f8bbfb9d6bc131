"""A history's events as shipments, one slice of event time after another."""

from collections.abc import Iterator, Sequence

from oncewatch.job.reading.batches import Batch, pack
from oncewatch.operators.occmap import FOREVER
from oncewatch.operators.shipments import Progress, Shipment


def ship_slice(
    batch: Batch, alarms: Sequence[set[int]], end: int, end_of_input: int
) -> Iterator[Shipment]:
    """`batch` has all events before `end` that no earlier slice had. The last ends FOREVER."""
    for rows, complete in pack(batch, alarms):
        yield Shipment(rows=rows, complete=complete, final=end == FOREVER)
    yield Shipment(progress=Progress(floor=end, time=end_of_input))
