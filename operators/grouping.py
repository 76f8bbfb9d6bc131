"""Which `per` group an occurrence belongs to."""

import json
from collections import defaultdict
from collections.abc import Iterator

from oncewatch.operators.events import digest
from oncewatch.operators.location import Counted
from oncewatch.operators.rows import Rows
from oncewatch.rules.inventory import Inventory
from oncewatch.rules.model import token

Group = tuple[tuple[str, str], ...]
"""Each column of the `per` level, with its value."""


class Grouper:
    """A share takes its group from the inventory. A count takes it from the events."""

    def __init__(self, inventory: Inventory | None) -> None:
        self._inventory = inventory

    def ends_by_group(
        self, counted: Counted, location: dict[str, str], alarms: Rows
    ) -> Iterator[tuple[Group, list[int]]]:
        """Yield the end times of the occurrences in each group. Some may be in none."""
        rule, threshold = counted.rule, counted.rule.incident
        if threshold is None or not counted.found:
            return
        ends = [times[-1] for times in counted.found]
        if threshold.share and self._inventory:
            parents = self._inventory.parents(rule.level, threshold.level)
            if (parent := parents.get(tuple(location.values()))) is not None:
                yield tuple(zip(threshold.level, parent, strict=True)), ends
            return
        for context, some in _by_context(ends, counted, alarms).items():
            known = location if context == "{}" else location | json.loads(context)
            if all(column in known for column in threshold.level):
                yield tuple((column, known[column]) for column in threshold.level), some


def _by_context(ends: list[int], counted: Counted, alarms: Rows) -> dict[str, list[int]]:
    """An occurrence lies where its last event does; among ties, in the first context."""
    data, labels = alarms.data, alarms.labels
    if (data["label"] == data["label"][0]).all():
        return {labels[int(data["label"][0])].context: ends}
    lasts = data[data["alarm"] == digest(token(counted.rule.episode.sequence[-1]))]
    contexts: dict[int, str] = {}
    for time, label in lasts[["time", "label"]].tolist():
        context = labels[label].context
        contexts[time] = min(context, contexts.get(time, context))
    grouped = defaultdict(list)
    for end in ends:
        grouped[contexts[end]].append(end)
    return grouped
