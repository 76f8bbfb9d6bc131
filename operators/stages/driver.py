"""Running stages in this process, wired together as Flink wires them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from oncewatch.operators.batches.envelopes import Envelope, Sender
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.stages.stage import Stage


class Driver:
    """A chain of `operators`, each given by the stages of its subtasks.

    Its methods yield the stages' results, and the envelopes that leave the last operator. With a
    thread pool's `map`, the subtasks of an operator advance at the same time.
    """

    def __init__(
        self,
        operators: Sequence[Sequence[Stage[Any]]],
        map_subtasks: Callable[..., Iterable[Any]] = map,
    ) -> None:
        self.operators, self._map = operators, map_subtasks
        self._watermarks: list[dict[Sender, int]] = [{} for _ in operators]
        self.messages = 0
        """How many envelopes and watermarks have been handed to a subtask."""

    def send(self, envelope: Envelope, operator: int = 0) -> Iterator[Any]:
        """Hand each subtask of an operator its share of an envelope."""
        for subtask, share in envelope.shares(self.operators[operator][0].groups):
            yield from self.deliver(subtask, share, operator)
        if envelope.watermark is not None:
            self._watermarks[operator][envelope.sender] = envelope.watermark

    def deliver(self, subtask: int, share: Envelope, operator: int = 0) -> Iterator[Any]:
        """Hand one subtask an envelope that was addressed to it."""
        self.messages += 1
        return self.pass_on(operator, self.operators[operator][subtask].receive(share))

    def advance(self, wall: int = -FOREVER) -> Iterator[Any]:
        """Bring each operator in turn to the least watermark of those that feed it."""
        for operator, stages in enumerate(self.operators):
            self.messages += len(stages)
            advance = partial(_advanced, self._least_watermark(operator), wall)
            for results in self._map(advance, stages):
                yield from self.pass_on(operator, results)

    def checkpoint(self) -> Iterator[Any]:
        """Have every stage write its state, as before a barrier."""
        for operator, stages in enumerate(self.operators):
            for stage in stages:
                yield from self.pass_on(operator, stage.checkpoint())

    def pass_on(self, operator: int, results: Iterable[Any]) -> Iterator[Any]:
        """Send the envelopes among an operator's results to the next one, and yield the rest."""
        for result in results:
            if isinstance(result, Envelope) and operator + 1 < len(self.operators):
                yield from self.send(result, operator + 1)
            else:
                yield result

    def _least_watermark(self, operator: int) -> int:
        watermarks = self._watermarks[operator]
        expected = sum({sender.operator: sender.peers for sender in watermarks}.values())
        return min(watermarks.values()) if len(watermarks) == expected > 0 else -FOREVER


def _advanced(watermark: int, wall: int, stage: Stage[Any]) -> list[Any]:
    return list(stage.advance(watermark, wall))
