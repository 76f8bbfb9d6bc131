"""The operator that writes the job's status into its state folder."""

import json
from collections.abc import Iterator
from typing import Any

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import MapStateDescriptor

from oncewatch.job.status.board import Board
from oncewatch.job.status.files import INCIDENTS, JOB, VERSION
from oncewatch.operators.flink.handles import job_id, new_glue
from oncewatch.operators.flink.outputs import BYTES, StatusUpdate
from oncewatch.operators.state import names

_BYTES_PER_MS = 5000


class StatusFunction(KeyedProcessFunction):  # type: ignore[misc]
    """Runs once, under a single key. A timer drives it, so it also speaks for a job that is stuck.

    `folder` is a URL. Without one it only keeps its state. It emits the time at which it started,
    for `Farewell.java` to write when the task ends.
    """

    def __init__(self, folder: str | None, checkpoint_interval_ms: int) -> None:
        self._folder = folder
        every_ms = 1000 if folder and folder.startswith("file:") else 5000
        self._every_ms = every_ms
        self._facts: dict[str, Any] = {"version": VERSION, "every_ms": every_ms}
        self._facts["checkpoint_interval_ms"] = checkpoint_interval_ms

    def open(self, runtime_context: RuntimeContext) -> None:
        entries = MapStateDescriptor(names.BOARD, Types.STRING(), BYTES)
        self._entries = runtime_context.get_map_state(entries)
        self._publisher = new_glue(runtime_context, "Publisher")
        self._facts["job"] = job_id(runtime_context)
        self._board: Board | None = None
        self._timer = self._listed_until = 0

    def process_element(self, value: StatusUpdate, ctx: Any) -> Iterator[str]:
        wall = ctx.timer_service().current_processing_time()
        if self._board is None:
            self._board, self._facts["started"] = Board(self._entries), wall
            self._wake(ctx, wall + 500)
            yield str(wall)
        getattr(self._board, value.method)(wall, *value.fields)

    def on_timer(self, timestamp: int, ctx: Any) -> Iterator[Any]:
        """Write the status. A timer from before a restore is passed over."""
        if self._board and timestamp == self._timer:
            wall = ctx.timer_service().current_processing_time()
            if self._board.has_news and wall >= self._listed_until:
                self._publish(INCIDENTS, text := self._board.incidents())
                self._listed_until = wall + len(text) // _BYTES_PER_MS
            account = self._facts | {"written": wall} | self._board.account(wall)
            self._publish(JOB, json.dumps(account))
            self._wake(ctx, wall + self._every_ms)
        return iter(())

    def _wake(self, ctx: Any, wall: int) -> None:
        self._timer = wall
        ctx.timer_service().register_processing_time_timer(wall)

    def _publish(self, name: str, text: str) -> None:
        if self._folder:
            self._publisher.publish(f"{self._folder}/{name}", text)
