"""Reading a results folder into the columns and lists that the page draws from."""

import json
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from oncewatch.job import results
from oncewatch.job.legend import Legend, Place
from oncewatch.operators.arrays import Numbers, Timeline, changes, order_by_time
from oncewatch.operators.counting.timelines import stops
from oncewatch.operators.records import milliseconds
from oncewatch.rules.errors import UsageError

K = TypeVar("K", bound=Hashable)

_EXAMPLES = 5
_QUOTED_CHARS = 300


class Numbering(dict[K, int], Generic[K]):
    """Gives each new key the next number."""

    def __missing__(self, key: K) -> int:
        self[key] = len(self)
        return self[key]


@dataclass
class Incident:
    """An incident's two records, joined. `group` and `locations` are numbers of places."""

    id: str
    rule: int
    group: int
    severity: str
    condition: str
    value: int
    total: int | None
    locations: list[int]
    opened: int
    resolved: int | None = None
    peak: int | None = None
    peak_time: int | None = None
    reason: str | None = None
    """These three are in a resolved record, unless an earlier release wrote it."""


@dataclass
class Occurrences:
    """In order of their ends. `times[starts[n]:][:lengths[n]]` are the steps of the nth.

    `stops` has the time at which `until` stopped each, or else FOREVER.
    """

    rules: NDArray[np.int32]
    locations: NDArray[np.int32]
    groups: NDArray[np.int32]
    starts: NDArray[np.int32]
    lengths: NDArray[np.int32]
    times: NDArray[np.int64]
    ends: NDArray[np.int64]
    stops: NDArray[np.int64]


@dataclass
class Results:
    """A results folder, whose rules and places it numbers as it reads them."""

    folder: Path
    progress: Callable[[str], None]
    rules: Numbering[str] = field(default_factory=Numbering)
    places: Numbering[Place] = field(default_factory=Numbering)
    inexact: set[int] = field(default_factory=set)

    def incidents(self) -> list[Incident]:
        """Return the incidents, each once although at-least-once output may hold a record twice."""
        opened, resolved = {}, dict[str, dict[str, Any]]()
        for record in self.records("incidents"):
            if record["status"] == "resolved":
                resolved[record["id"]] = record | {"locations": []}
                continue
            opened[record["id"]] = Incident(
                record["id"],
                self.rules[record["rule"]],
                self.places[tuple(record["group"].items())],
                record["severity"],
                record["condition"],
                record["value"],
                record["total"],
                [self.places[tuple(location.items())] for location in record["locations"]],
                milliseconds(record["time"]),
            )
        for incident in opened.values():
            if end := resolved.get(incident.id):
                incident.resolved = milliseconds(end["time"])
                incident.peak, incident.reason = end.get("peak"), end.get("reason")
                incident.peak_time = end.get("peak_time") and milliseconds(end["peak_time"])
        return sorted(opened.values(), key=lambda incident: (incident.opened, incident.id))

    def occurrences(self, legend: Legend, incidents: list[Incident]) -> Occurrences:
        """Return each occurrence once, with the group that its record or the legend gives.

        Failing both, an incident that lists its location gives it.
        """
        listed = {(i.rule, place): i.group for i in incidents for place in i.locations}
        series = Numbering[tuple[str, Place]]()
        numbers, lengths, texts = array("i"), array("i"), list[str]()
        times, counts, groups = [], array("q"), array("i")
        for record in self.records("frequencies"):
            numbers.append(series[record["rule"], tuple(record["location"].items())])
            counts.append(record["count"])
            groups.append(self.places[tuple(record["group"].items())] if "group" in record else -1)
            lengths.append(len(record["times"]))
            texts += [*record["times"], record["end"]]
            if not record["exact"]:
                self.inexact.add(self.rules[record["rule"]])
            if len(texts) > 200_000:
                times.append(_parse_times(texts))
                texts.clear()
                self.progress(f"Reading: {len(numbers):,} occurrences")

        rows = []
        for name, place in series:
            rule, location, group = (
                self.rules[name],
                self.places[place],
                legend.group_of(name, place),
            )
            known = listed.get((rule, location), -1) if group is None else self.places[group]
            rows.append((rule, location, known))
        table = np.array(rows, np.int32).reshape(-1, 3)[np.array(numbers, np.int32)]
        table[:, 2] = np.where(np.array(groups, np.int32) < 0, table[:, 2], groups)
        sizes, steps = np.array(lengths, np.int32), np.concatenate([*times, _parse_times(texts)])
        is_end = np.zeros(len(steps), bool)
        is_end[(sizes + 1).cumsum() - 1] = True
        ends, starts = steps[is_end], sizes.cumsum(dtype=np.int32) - sizes
        identities = np.array(numbers, np.int64), np.array(counts, np.int64), ends
        order = np.lexsort(identities)
        order = order[changes(*(column[order] for column in identities))]
        stopped = self._stops(series, identities[0][order], ends[order])
        rules, locations, groups = table[order].T
        spans = starts[order], sizes[order], steps[~is_end]
        return Occurrences(rules, locations, groups, *spans, ends[order], stopped)

    def _stops(
        self, series: Mapping[tuple[str, Place], int], numbers: Numbers, ends: Numbers
    ) -> Numbers:
        """Return when each occurrence was stopped, given its number in `series` and its end."""
        places, texts, inclusive = [], [], []
        for record in self.records("stops"):
            if (key := (record["rule"], tuple(record["location"].items()))) in series:
                places.append(series[key])
                texts.append(record["time"])
                inclusive.append(record.get("inclusive", False))
        locations, times = np.array(places, np.int64), _parse_times(texts)
        marks, order = (slice(None), np.array(inclusive, bool)), order_by_time(numbers, ends)
        timelines = (Timeline(locations[own], times[own]) for own in marks)
        stopped = np.empty_like(ends)
        stopped[order] = stops(numbers[order], ends[order], *timelines)[1]
        return stopped

    def rejects(self) -> list[dict[str, Any]]:
        numbers, examples = Counter[str](), defaultdict(list)
        seen = set[int]()
        for record in self.records("rejects"):
            if record["source"] and hash(tuple(record.values())) in seen:
                continue
            seen.add(hash(tuple(record.values())))
            numbers[reason := record["reason"]] += 1
            if numbers[reason] <= _EXAMPLES:
                shown = (record["source"], record["detail"], record["record"][:_QUOTED_CHARS])
                examples[reason].append(shown)
        return [
            {"reason": r, "count": n, "examples": examples[r]} for r, n in numbers.most_common()
        ]

    def summary(self) -> dict[str, Any] | None:
        path = self.folder / results.SUMMARY
        return json.loads(path.read_bytes()) if path.exists() else None

    def records(self, stream: str) -> Iterator[dict[str, Any]]:
        for path in results.part_files(self.folder, stream):
            with path.open("rb") as file:
                for number, line in enumerate(file, 1):
                    try:
                        yield json.loads(line)
                    except ValueError as error:
                        raise UsageError(f"{path}:{number} is not a JSON record: {error}") from None


def _parse_times(texts: list[str]) -> NDArray[np.int64]:
    moments = pa.array(texts, pa.string()).cast(pa.timestamp("ms", "UTC"))
    return np.array(moments.cast(pa.int64()), np.int64)
