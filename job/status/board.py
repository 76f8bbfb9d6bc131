"""Joining the operators' status updates into the job's account of itself. Time is an argument."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from oncewatch.operators.batches.envelopes import Sender
from oncewatch.operators.flink.outputs import Beat
from oncewatch.operators.records import IncidentView
from oncewatch.operators.state import codec
from oncewatch.operators.time.read_progress import Wait
from oncewatch.rules.changes import Outline

RECENT = 100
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
        for key, stored in entries.items():
            if key.startswith(self._prefix):
                self[json.loads(key.removeprefix(self._prefix))] = codec.load_json(stored)

    def keep(self, name: str, value: object) -> None:
        self[name] = value
        self._entries.put(self._prefix + json.dumps(name), codec.dump_json(value, 6))

    def drop(self, name: str) -> None:
        del self[name]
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
        self._peaks: dict[str, tuple[int, str]] = {}
        self._standings: dict[str, dict[str, Any]] = {}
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

    def viewed(self, wall: int, views: Sequence[IncidentView]) -> None:
        """Note how incidents stand. One that is over is remembered as it was at its worst."""
        self.has_news, ended = True, list[tuple[IncidentView, str | None]]()
        for view in views:
            own = view["id"]
            if view.pop("is_held", False) and view["status"] == "opened":
                self._standings.setdefault(own, {"paged": False, "causes": []})
            if view["status"] == "opened":
                self._lines[own] = json.dumps(view)
                if view["value"] >= self._peaks.get(own, (0,))[0]:
                    self._peaks[own] = view["value"], self._lines[own]
                continue
            self._lines.pop(own, None)
            ended.append((view, self._peaks.pop(own, (0, None))[1]))
        for view, worst in ended[-RECENT:]:
            ending = {"status": "resolved", "resolved": view["time"], "seen": wall}
            standing = self._standings.get(view["id"], {})
            self._recent.keep(
                view["id"], (json.loads(worst) if worst else view) | standing | ending
            )
        for name in sorted(self._recent, key=lambda name: self._recent[name]["seen"])[:-RECENT]:
            self._recent.drop(name)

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
        lines += map(json.dumps, self._recent.values())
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
