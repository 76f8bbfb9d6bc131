"""Selectors, absences and incidents by plain enumeration, straight from a rule file's own keys.

It shares no code with the product. An event is a row of the input, with its time in seconds.
"""

import operator
import re
from bisect import bisect_left, bisect_right
from fnmatch import fnmatchcase
from functools import cache
from itertools import pairwise, product

_BOUNDS = {
    "at_least": operator.ge,
    "at_most": operator.le,
    "more_than": operator.gt,
    "less_than": operator.lt,
}


def listed(value):
    return value if isinstance(value, list) else [value]


def seconds(text):
    return None if text in (None, "unlimited") else int(text.removesuffix("s"))


def meets(value, condition):
    if not isinstance(condition, dict):
        return value.lower() in [str(each).lower() for each in listed(condition)]
    tests = []
    for key, wanted in condition.items():
        if key == "not":
            tests.append(not meets(value, wanted))
        elif key == "like":
            tests.append(
                value and any(fnmatchcase(value.lower(), g.lower()) for g in listed(wanted))
            )
        elif key == "matches":
            tests.append(value and re.search(wanted, value))
        else:
            tests.append(value.isdigit() and _BOUNDS[key](int(value), wanted))
    return all(tests)


def fits(event, step):
    step = step if isinstance(step, dict) else {"alarm": step}
    name, is_clear = event["alarm"].lower(), event["severity"] == "cleared"
    by_name = [
        name in [each.lower() for each in listed(step.get("cleared" if is_clear else "alarm", []))],
        not is_clear and any(fnmatchcase(name, g.lower()) for g in listed(step.get("like", []))),
        not is_clear and not step.keys() & {"alarm", "cleared", "like"},
    ]
    return any(by_name) and all(meets(event[c], test) for c, test in step.get("where", {}).items())


class Definition:
    """One rule at one location, in an input that ends at `end`."""

    def __init__(self, rule, events, end):
        self._rule, self._events = rule, events
        steps = [
            s
            for s in rule["sequence"]
            for _ in range(s.get("times", 1) if isinstance(s, dict) else 1)
        ]
        own = rule.get("where", {}).items()
        self._options = [
            [
                n
                for n, e in enumerate(events)
                if fits(e, step) and all(meets(e[c], t) for c, t in own)
            ]
            for step in steps
        ]
        self.wait = seconds(rule.get("not_followed_by", {}).get("for")) or 0
        self._all = list(filter(self._is_occurrence, product(*self._options)))
        self.choices = [choice for choice in self._all if self._span(choice)[1] <= end]
        self.evidence = {self._times(choice) for choice in self.choices}

    def non_overlapped_ends(self):
        """With those of the occurrences whose deadline is not reached."""
        ends = []
        for start, end in sorted(map(self._span, self._all), key=lambda span: span[1]):
            ends += [end] if not ends or start > ends[-1] else []
        return ends

    def distinct_count(self):
        sets = set(map(frozenset, self.choices))

        @cache
        def best(free):
            usable = [taken for taken in sets if taken <= free]
            first = min(map(min, usable), default=None)
            taking = (1 + best(free - taken) for taken in usable if first in taken)
            return max([best(free - {first}), *taking]) if usable else 0

        return best(frozenset(range(len(self._events))))

    def _times(self, choice):
        return tuple(self._events[n]["time"] for n in choice)

    def _span(self, choice):
        return min(self._times(choice)), max(self._times(choice)) + self.wait

    def _is_occurrence(self, choice):
        rule, times = self._rule, self._times(choice)
        first, last, within = min(times), max(times), seconds(rule.get("within"))
        gap = rule.get("ties", "strict") == "strict"
        inside = [event for event in self._events if first < event["time"] < last]
        return (
            len(set(choice)) == len(choice)
            and (rule.get("order") == "any" or all(b - a >= gap for a, b in pairwise(times)))
            and (within is None or last - first <= within)
            and not any(fits(event, step) for event in inside for step in rule.get("unless", ()))
            and self._is_absent("not_preceded_by", first, -1, self._options[0])
            and self._is_absent("not_followed_by", last, 1, self._options[-1])
        )

    def _is_absent(self, key, instant, direction, of_the_step):
        return key not in self._rule or not any(
            fits(event, self._rule[key])
            and 0 <= direction * (event["time"] - instant) <= seconds(self._rule[key]["for"])
            and not (event["time"] == instant and n in of_the_step)
            for n, event in enumerate(self._events)
        )


def standing(incident, ends, events):
    """Return the span `[from, to)` in which each occurrence counts, and whether a stop ends it."""
    clears = {e["time"] for e in events if any(fits(e, s) for s in incident.get("until", ()))}
    clears, spans, spent = [*sorted(clears), float("inf")], [], set()
    for end in sorted(ends):
        stop = clears[(bisect_right if end in spent else bisect_left)(clears, end)]
        spent |= {stop} if stop > end else set()
        spans.append((end, stop))
    over = seconds(incident.get("over")) or float("inf")
    return [(start, min(stop, start + over), stop <= start + over) for start, stop in spans]


def changes(incident, spans, covers, end):
    """Take each location's spans, and a test of whether one is under maintenance at a time.

    Returns (status, time, value, total, locations), second by second. A resolved one also has
    its peak, that peak's time, and the reasons that may be given.
    """
    key = "at_least" if "at_least" in incident else "more_than"
    is_share = str(incident[key]).endswith("%")
    found, held, is_open, values, reasons = [], {}, False, {}, {}
    for now in range(end + 1):
        free = [place for place in spans if not covers(place, now)]
        bound = int(incident[key][:-1]) * len(free) / 100 if is_share else incident[key]
        places = [
            place
            for place in free
            for a, b, _ in spans[place]
            if a <= now < b and ("until" in incident or not covers(place, a))
        ]
        value = (
            len(set(places)) if is_share or incident.get("count") == "locations" else len(places)
        )
        held[now], values[now] = _BOUNDS[key](value, bound), value
        reasons[now] = _reasons(spans, covers, now)
        wait = seconds(incident.get("keep_for" if is_open else "for")) or 0
        if all(held.get(time, False) != is_open for time in range(now - wait, now + 1)):
            is_open = not is_open
            status, total = "opened" if is_open else "resolved", len(free) if is_share else None
            record = status, now, value, total, sorted(set(places))
            if not is_open:
                peak_time = max(range(found[-1][1], now + 1), key=values.get)
                record += values[peak_time], peak_time, reasons[now - wait]
            found.append(record)
    return found


def _reasons(spans, covers, now):
    """Return the kinds of thing that happen at an instant, and may lower a value."""
    kinds = {
        "recovered" if is_stopped else "expired"
        for own in spans.values()
        for _, end, is_stopped in own
        if end == now
    }
    is_edge = any(covers(place, now) != covers(place, now - 1) for place in spans)
    return kinds | ({"maintenance"} if is_edge else set())
