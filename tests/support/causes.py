"""The definition of causes and pages, by brute force: all is worked out anew at every instant."""

from collections import defaultdict
from typing import NamedTuple

from oncewatch.operators.records import milliseconds
from oncewatch.rules.durations import parse_duration

FOREVER = float("inf")


class Span(NamedTuple):
    """An incident. Planned work is one whose id is `maintenance`."""

    id: str
    rule: str
    values: dict
    opened: int
    resolved: float
    serves: object = None
    """If it can be a cause in only one way: `topology`, or the value of a `same`."""


def spans_of(records, inventory=None):
    """`inventory` gives the other columns for a group's values."""
    ends = {r["id"]: milliseconds(r["time"]) for r in records if r["status"] == "resolved"}
    return [
        Span(
            r["id"],
            r["rule"],
            r["group"] | (inventory(r["group"]) if inventory else {}),
            milliseconds(r["time"]),
            ends.get(r["id"], FOREVER),
        )
        for r in records
        if r["status"] == "opened"
    ]


def _listed(value):
    return [value] if isinstance(value, str) else value


class Definition:
    """`rules` are as in a rule file, and each of the `links` works from its first node only."""

    def __init__(self, rules, links, cores, column="host"):
        self._incidents = {rule["name"]: rule["incident"] for rule in rules}
        self._after, self._cores, self._column = defaultdict(set), cores, column
        for upstream, downstream in links:
            self._after[upstream].add(downstream)
        self._reachable = self._spread(cores, lambda _: True)

    def wait_of(self, rule):
        own = self._incidents[rule]
        return parse_duration(own.get("wait", "30s" if "caused_by" in own else "0s"))

    def pages(self, spans, end):
        """Return (time, id, status, root causes) for each record."""
        times = {time for span in spans for time in (span.opened, span.resolved)}
        records, paged, since, before = [], {"maintenance"}, {}, {}
        while times and (time := min(times)) <= end:
            times.remove(time)
            now = [span for span in spans if span.opened <= time < span.resolved]
            roots, due = self.roots(now), set()
            for span in (span for span in now if span.id in roots):
                own = roots[span.id]
                if own != {span.id} and own != before.get(span.id):
                    records.append((time, span.id, "explained", sorted(own)))
                if span.id in paged or own & paged:
                    since.pop(span.id, None)
                elif time >= (limit := since.setdefault(span.id, time) + self.wait_of(span.rule)):
                    due |= own
                else:
                    times.add(limit)
            paged, before = paged | due, roots
            records += [(time, own, "paged", []) for own in due]
            since = {own: at for own, at in since.items() if not (roots.get(own, due) & paged)}
        return sorted(records)

    def roots(self, now):
        """Return the ids of each open incident's root causes."""
        self._cut = {}
        causes = {span.id: self._causes(span, now) for span in now if span.id != "maintenance"}
        roots = {}
        for own in causes:
            seen = [own]
            for each in seen:
                seen += causes.get(each, set()) - set(seen)
            roots[own] = {each for each in seen if not causes.get(each)}
        return roots

    def _causes(self, span, now):
        found = set()
        for entry in self._incidents[span.rule].get("caused_by", ()):
            rules = tuple(_listed(entry["rule"]))
            ways = None, entry.get("via") or entry["same"]
            others = [o for o in now if o.rule in rules and o != span and o.serves in ways]
            if "same" in entry:
                found |= {
                    other.id
                    for other in others
                    if all(other.values[c] == span.values[c] for c in _listed(entry["same"]))
                }
                continue
            if rules not in self._cut:
                causes = (other for other in now if other.rule in rules and other.serves in ways)
                down = {cause.values[self._column] for cause in causes}
                cut = self._reachable - self._spread(self._cores, lambda n, d=down: n not in d)
                self._cut[rules] = cut, {n: self._behind(n, cut) for n in down - cut}
            cut, behind = self._cut[rules]
            if (node := span.values[self._column]) in cut:
                found |= {o.id for o in others if node in behind.get(o.values[self._column], ())}
        return found

    def _behind(self, node, cut):
        return self._spread([node], lambda other: other == node or other in cut)

    def _spread(self, starts, passes):
        found, left = set(starts), list(starts)
        while left:
            if passes(node := left.pop()):
                left += self._after[node] - found
                found |= self._after[node]
        return found


def as_defined(records):
    """Return records of the `pages` stream as `Definition.pages` does."""
    return sorted(
        (
            milliseconds(r["time"]),
            r["id"],
            r["status"],
            sorted(r.get("causes", []) + ["maintenance"] * r.get("maintenance", False)),
        )
        for r in records
    )


def node_rule(name="node-down", alarm="node down", by="host", **incident):
    until = {"at_least": 1, "until": [{"cleared": alarm}]}
    return {"name": name, "sequence": [alarm], "by": by, "incident": until | incident}


BEHIND = {"rule": "node-down", "via": "topology"}
NODE_DOWN = node_rule(caused_by=[BEHIND])
