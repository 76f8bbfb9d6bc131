"""The function that turns bundles of a user's alarms into envelopes for the count stage."""

from collections.abc import Iterator, Sequence
from typing import Any

from pyflink.datastream import ProcessFunction, RuntimeContext

from oncewatch.job.datastream.bundles import Bundle
from oncewatch.job.datastream.fields import Column
from oncewatch.job.reading.events.batches import pack
from oncewatch.job.reading.events.columns import GIVEN_TIME, Layout
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.events.timecolumn import TimeReader
from oncewatch.job.reading.options import ReadOptions
from oncewatch.operators.batches.envelopes import Envelope, Sender
from oncewatch.operators.batches.events import Origin
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.counting.locator import Locator
from oncewatch.operators.flink.handles import key_groups, task_of
from oncewatch.operators.flink.outputs import elements_of
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Rejects
from oncewatch.rules.rulebook import Rulebook


class DecodeBundles(ProcessFunction):  # type: ignore[misc]
    """Reads each bundle with the decoder that the command reads files and topics with."""

    def __init__(self, book: Rulebook, columns: Sequence[Column]) -> None:
        self._rules, self._inventory, self._columns = book.rules, book.inventory, columns

    def open(self, runtime_context: RuntimeContext) -> None:
        self._groups, task = key_groups(runtime_context), task_of(runtime_context)
        self._sender = Sender("decode", task.getIndexOfThisSubtask(), self._groups.subtasks)
        self._locator = locator = Locator(self._rules, self._inventory)
        self._decoder, self._times = Decoder(locator), TimeReader(ReadOptions(time_unit="ms"))
        self._end_of_input = -FOREVER
        present = {name for column in self._columns for name in column.fields}
        self._layout = Layout(
            time=(GIVEN_TIME,),
            alarm="alarm",
            id=None,
            locations={name: name for name in locator.columns if name in present},
            clears=(("severity", "cleared"),) if "severity" in present else (),
            devices=(),
            fields={name: name for name in locator.fields if name in present},
        )

    def process_element(self, value: bytes, ctx: Any) -> Iterator[Any]:
        for result in self._decode(Bundle.load(value, self._columns)):
            yield from elements_of(result, self._groups)

    def _decode(self, bundle: Bundle) -> Iterator[Envelope | Rejects]:
        if len(bundle.block.positions):
            decoded = self._decoder.decode(bundle.block, Origin(), self._layout, self._times)
            yield Rejects(decoded.rejects + decoded.notices)
            for rows in pack(decoded.batch, self._locator.alarms):
                yield Envelope(self._sender, rows)
        else:
            yield Rejects(bundle.block.rejects)
        if bundle.end_of_input is not None:
            self._end_of_input = max(self._end_of_input, bundle.end_of_input)
            yield Envelope(self._sender, progress=Progress(time=self._end_of_input))
