"""Joining the operators' status updates into the job's account of itself. Time is an argument."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from oncewatch.job.live.time.read_progress import Wait
from oncewatch.operators.batches.envelopes import Sender
from oncewatch.operators.flink.outputs import Beat
from oncewatch.operators.records import IncidentView
from oncewatch.operators.state import codec
from oncewatch.rules.changes import Outline

RECENT, RECENT_MS, MAX_RECENT = 100, 86_400_000, 10_000
"""So many resolved incidents are kept, and any others of the last day, up to a limit."""
BIN_MS = 2000
_BINS = 150
_LISTED = 20
_QUOTED_CHARS = 300


class Entries(Protocol):
    """Flink's map state."""

    def items(self) -> Iterable[tuple[str, bytes]]: ...

    def put(self, key: str, value: bytes) -> None: ...

    def remove(self, key: str) -> None: ...


class _Kept(dict[str, Any]):
    """The stored entries of one kind, which go on across restarts."""

    def __init__(self, entries: Entries, kind: str) -> None:
        self._entries, self._prefix = entries, f"{kind} "
        found = [
            (json.loads(key.removeprefix(self._prefix)), codec.load_json(stored))
            for key, stored in entries.items()
            if key.startswith(self._prefix)
        ]
        self.update(sorted(found, key=lambda pair: pair[1].get("seen", 0)))
        self.lines = {name: json.dumps(value) for name, value in self.items()}

    def keep(self, name: str, value: object) -> None:
        self[name], self.lines[name] = value, json.dumps(value)
        self._entries.put(self._prefix + json.dumps(name), codec.dump_json(value, 6))

    def drop(self, name: str) -> None:
        if name in self:
            del self[name], self.lines[name]
            self._entries.remove(self._prefix + json.dumps(name))


class Board:
    """The job's status. Each status update calls a method, which takes the wall time first."""

    def __init__(self, entries: Entries) -> None:
        self._rejects, self._tallies, self._recent = (
            _Kept(entries, kind) for kind in ("rejects", "rule", "recent")
        )
        self._rules = [state_id for state_id, own in self._tallies.items() if "name" in own]
        self._throughs: dict[int, int] = {}
        self._judges, self._input_fault = 0, ""
        self._refusals: dict[int, str] = {}
        self._sources: dict[Sender, tuple[Sequence[Wait], int, Mapping[str, int]]] = {}
        self._faults: dict[int, Mapping[str, str]] = {}
        self._watch: dict[str, Any] | None = None
        self._bins: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self._lines: dict[str, str] = {}
        self._highest: dict[str, tuple[int, str]] = {}
        self._standings: dict[str, dict[str, Any]] = {}
        self.shown_by: set[int] = set()
        self.has_news = True
        """Whether the incidents have changed since they were last asked for."""

    def rejected(self, wall: int, reason: str, number: int, source: str, detail: str) -> None:
        number += self._rejects.get(reason, {}).get("count", 0)
        last = {"last": wall, "source": source[:_QUOTED_CHARS], "detail": detail[:_QUOTED_CHARS]}
        self._rejects.keep(reason, {"count": number, **last})

    def loaded(self, wall: int, rules: Mapping[str, Outline]) -> None:
        """Note the loaded rules, by their state ids."""
        self._rules = list(rules)
        for state_id in self._tallies.keys() - rules.keys():
            self._tallies.drop(state_id)
        for state_id, outline in rules.items():
            unmatched = {"since": wall, "occurrences": 0, "last_match": None}
            self._tallies.keep(state_id, self._tallies.get(state_id, unmatched) | outline)

    def matched(self, wall: int, numbers: Mapping[str, int]) -> None:
        for state_id, number in numbers.items():
            tally = self._tallies.get(state_id, {"since": wall, "occurrences": 0})
            added = {"occurrences": tally["occurrences"] + number, "last_match": wall}
            self._tallies.keep(state_id, tally | added)
        self._bins[wall // BIN_MS]["occurrences"] += sum(numbers.values())

    def read(
        self,
        wall: int,
        sender: Sender,
        records: int,
        waits: Sequence[Wait],
        skewed: int,
        skews: Mapping[str, int],
    ) -> None:
        self._sources[sender] = waits, skewed, skews
        self._bins[wall // BIN_MS]["records"] += records

    def judged(self, wall: int, beat: Sequence[Any]) -> None:
        number, self._judges, self._throughs[number], self._input_fault = Beat(*beat)

    def delivered(
        self, wall: int, subtask: int, faults: Mapping[str, str], refusal: str = ""
    ) -> None:
        self._faults[subtask], self._refusals[subtask] = faults, refusal

    def watched(
        self, wall: int, files: Mapping[str, str], changed: int | None, refused: Mapping[str, str]
    ) -> None:
        self._watch = {"files": files, "last_change": changed, "refused": refused}

    def shown(self, wall: int, subtask: int) -> None:
        """Note that a subtask has shown all the incidents that it has restored."""
        self.shown_by.add(subtask)

    def viewed(self, wall: int, views: Sequence[IncidentView]) -> None:
        """Note how incidents stand. One that is over keeps its view with the highest value."""
        self.has_news = True
        steps = {own["name"]: own["sequence"] for own in self._tallies.values() if "name" in own}
        for view in views:
            own = view["id"]
            if view.pop("is_held", False) and view["status"] == "opened":
                self._standings.setdefault(own, {"paged": False, "causes": []})
            if view["status"] == "opened":
                self._lines[own] = json.dumps({**view, "steps": steps.get(view["rule"], [])})
                if view["value"] >= self._highest.get(own, (0,))[0]:
                    self._highest[own] = view["value"], self._lines[own]
                self._recent.drop(own)
            else:
                self._lines.pop(own, None)
                ended = _ended(view, self._highest.pop(own, (0, ""))[1])
                self._recent.keep(own, ended | self._standings.get(own, {}) | {"seen": wall})
        self._forget(wall)

    def _forget(self, wall: int) -> None:
        recent = self._recent
        while len(recent) > RECENT and (
            len(recent) > MAX_RECENT or next(iter(recent.values()))["seen"] < wall - RECENT_MS
        ):
            recent.drop(next(iter(recent)))

    def explained(self, wall: int, standings: Mapping[str, Mapping[str, Any] | None]) -> None:
        """Note whether incidents have paged and what causes them, or else their pictures."""
        self.has_news = True
        for own, news in standings.items():
            if news is None:
                self._standings.pop(own, None)
                continue
            known = self._standings.setdefault(own, {})
            if "causes" in news:
                known.pop("maintenance", None)
            known |= news
            # The cause stage is a few seconds behind.
            if news.get("paged") and not self._recent.get(own, news).get("paged"):
                self._recent.keep(own, self._recent[own] | {"paged": True})

    def incidents(self) -> str:
        """Return a line of JSON for each that is open, and for the last that were resolved."""
        self.has_news = False
        lines = [
            f"{line[:-1]}, {json.dumps(more)[1:]}" if (more := self._standings.get(own)) else line
            for own, line in self._lines.items()
        ]
        lines += self._recent.lines.values()
        return "".join(f"{line}\n" for line in lines)

    def account(self, wall: int) -> dict[str, Any]:
        first = wall // BIN_MS - _BINS
        self._bins = defaultdict(Counter, {n: own for n, own in self._bins.items() if n >= first})
        is_judged = self._throughs and len(self._throughs) == self._judges
        waits = {wait[:3]: wait for own, _, _ in self._sources.values() for wait in own}
        skews = {device: ms for _, _, own in self._sources.values() for device, ms in own.items()}
        faults = [pair for own in self._faults.values() for pair in own.items()]
        return {
            "judged_through": min(self._throughs.values()) if is_judged else None,
            "input_fault": self._input_fault,
            "refusal": next(filter(None, self._refusals.values()), ""),
            "waits": [wait._asdict() for wait in waits.values()][:_LISTED],
            "rules": [self._tallies[state_id] for state_id in self._rules],
            "watch": self._watch,
            "rejects": self._rejects,
            "skewed_clocks": sum(number for _, number, _ in self._sources.values()),
            "skews": dict(sorted(skews.items(), key=lambda pair: -abs(pair[1]))[:_LISTED]),
            "alertmanagers": dict(sorted(faults)),
            "activity": {
                "start": first * BIN_MS,
                "bin_ms": BIN_MS,
                **{
                    kind: [self._bins[first + n][kind] for n in range(_BINS + 1)]
                    for kind in ("records", "occurrences")
                },
            },
        }


def _ended(resolved: IncidentView, highest: str) -> dict[str, Any]:
    """Return a resolved incident as it is listed: with its peak as its value.

    Views are a second apart, so the highest of them may fall short of the peak. Its locations
    and evidence are those of the value `seen_at`, and its total holds only if that never changed.
    """
    seen = json.loads(highest) if highest else {**resolved, "locations": [], "value": 0}
    peak = resolved.get("peak", seen["value"])
    return seen | {
        "status": "resolved",
        "time": resolved.get("opened", seen["time"]),
        "resolved": resolved["time"],
        "value": peak,
        "total": seen["total"]
        if peak == seen["value"] or seen["total"] == resolved["total"]
        else None,
        "seen_at": seen["value"],
        **{name: own for name, own in resolved.items() if name in ("peak", "peak_time", "reason")},
    }
