"""The operator that writes the job's status into its state folder."""

import json
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, RuntimeContext
from pyflink.datastream.state import MapStateDescriptor

from oncewatch.job.status.board import Board
from oncewatch.job.status.files import INCIDENTS, JOB, VERSION
from oncewatch.operators.flink.handles import job_id, new_glue
from oncewatch.operators.flink.outputs import BYTES, StatusUpdate
from oncewatch.operators.state import names
from oncewatch.operators.time.wall_clock import WallClock

_BYTES_PER_MS = 5000
_RESTORE_MS = 120_000
_SWEEP_MS = 600_000


class Retention(NamedTuple):
    """`--keep`, with the URLs of the streams' folders."""

    folders: list[str]
    keep_ms: int


class StatusFunction(KeyedProcessFunction):  # type: ignore[misc]
    """Runs once, under a single key. A timer drives it, so it also speaks for a job that is stuck.

    `folder` is a URL. Without one it only keeps its state. It emits the time at which it started,
    for `Farewell.java` to write when the task ends. The same timer has old output removed.

    The last run's list of incidents stays until so many `judges` have shown theirs.
    """

    def __init__(
        self,
        folder: str | None,
        checkpoint_interval_ms: int,
        retention: Retention | None = None,
        judges: int = 0,
    ) -> None:
        self._folder, self._retention, self._judges = folder, retention, judges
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
        self._timer = self._listed_until = self._swept_at = 0
        self._sweeper, self._clock = new_glue(runtime_context, "Retention"), WallClock()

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
            is_restoring = len(self._board.shown_by) < self._judges
            self._facts["restoring"] = is_restoring and wall < self._facts["started"] + _RESTORE_MS
            if self._board.has_news and wall >= self._listed_until and not self._facts["restoring"]:
                self._publish(INCIDENTS, text := self._board.incidents())
                self._listed_until = wall + len(text) // _BYTES_PER_MS
            account = self._facts | {"written": wall} | self._board.account(wall)
            self._publish(JOB, json.dumps(account))
            self._sweep(wall)
            self._wake(ctx, wall + self._every_ms)
        return iter(())

    def _sweep(self, machine: int) -> None:
        """A machine's clock that leaps ahead must not make all the output old."""
        now = min(machine, self._clock.read(time.monotonic_ns() // 1_000_000, machine))
        if self._retention and now - self._swept_at >= _SWEEP_MS:
            self._swept_at = now
            self._sweeper.start("\n".join(self._retention.folders), now - self._retention.keep_ms)

    def _wake(self, ctx: Any, wall: int) -> None:
        self._timer = wall
        ctx.timer_service().register_processing_time_timer(wall)

    def _publish(self, name: str, text: str) -> None:
        if self._folder:
            self._publisher.publish(f"{self._folder}/{name}", text)
