"""The operator that sets a replay going."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from pyflink.datastream import ProcessFunction, RuntimeContext

from oncewatch.job.replay.spool import Contents, Spool
from oncewatch.operators.batches.envelopes import Envelope
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.flink.handles import key_groups
from oncewatch.operators.flink.outputs import REJECTS, addressed, in_blocks


class SliceFunction(ProcessFunction):  # type: ignore[misc]
    """Tells each of so many `receivers` where its rows lie in the spool. No event passes here."""

    def __init__(self, spool: Spool, receivers: int) -> None:
        self._spool = spool
        self._receivers = receivers

    def open(self, runtime_context: RuntimeContext) -> None:
        self._groups = key_groups(runtime_context, self._receivers)

    def process_element(self, value: int, ctx: ProcessFunction.Context) -> Iterator[Any]:
        contents: Contents = self._spool.read("contents")
        yield from addressed(Envelope(progress=Progress(time=contents.end_of_input)), self._groups)
        for number, end in enumerate(contents.ends):
            fetch = partial(self._spool.read_slice, number)
            yield from addressed(Envelope(fetch=fetch, watermark=end), self._groups)
        for lines in self._spool.read_rejects():
            yield from in_blocks(REJECTS, lines)
