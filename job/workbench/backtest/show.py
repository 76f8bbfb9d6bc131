"""A backtest's summary as tables, for the terminal and for its page."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

from oncewatch.job.terminal import place_text, say, show_table
from oncewatch.operators.records import milliseconds
from oncewatch.rules.durations import rounded, short_duration

_SHOWN = 30

Summary = Mapping[str, Any]


class Table(NamedTuple):
    """A table for people."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]


def show_backtest(summary: Summary) -> None:
    say()
    for title, headers, rows in tables_of(summary):
        more = f" (the first {_SHOWN} of {len(rows):,}; --json has all)" * (len(rows) > _SHOWN)
        show_table(title + more, headers, rows[:_SHOWN])
    for line in sentences_of(summary):
        say(line)


def sentences_of(summary: Summary) -> Iterator[str]:
    first, last = summary["first_event"], summary["last_event"]
    span = rounded(milliseconds(last) - milliseconds(first))
    yield f"{summary['records']['read']:,} records over {span}, from {_clock(first)} UTC."
    yield f"All rules: {_pages(summary['total'])}."
    if against := summary.get("against"):
        kinds = ", ".join(f"{len(against[kind]):,} {kind}" for kind in ("gained", "lost", "moved"))
        yield f"Before: {_pages(against['total'])}."
        yield f"The change: {kinds}, {against['unchanged']:,} unchanged."


def tables_of(summary: Summary) -> Iterator[Table]:
    """A question about a change gets its own tables, and leaves out those of the detail."""
    rules = sorted(summary["rules"], key=lambda rule: (-rule["pages"], -rule["occurrences"]))
    headers = ["occurrences", "incidents", "pages", "a day", "worst hour", "median", "90%", "flap"]
    if "vary" not in summary:
        yield Table("Rules", ["rule", *headers], [[rule["name"], *_row(rule)] for rule in rules])
    for (name, key), rows in groupby(summary.get("vary", ()), itemgetter("rule", "key")):
        listed = [[r["value"], *_row(r), r["gained"], r["lost"]] for r in rows]
        yield Table(f"{name}, by its {key}", [key, *headers, "gained", "lost"], listed)
    for kind in ("lost", "gained", "moved") if "against" in summary else ():
        if pages := summary["against"][kind]:
            columns = ["paged (UTC)", "rule", "where", "open for", *["moved"] * (kind == "moved")]
            yield Table(f"Pages {kind}", columns, [_change(page)[: len(columns)] for page in pages])
    if "vary" not in summary and "against" not in summary:
        yield from (table for table in _details(rules) if table.rows)


def _details(rules: Sequence[Summary]) -> Iterator[Table]:
    noisiest = [
        [
            rule["name"],
            _ranking(rule["noisiest_groups"], "group", "pages"),
            _ranking(own, "location", "occurrences"),
        ]
        for rule in rules
        if (own := rule["noisiest_locations"])
    ]
    yield Table("The noisiest", ["rule", "by pages", "by occurrences"], noisiest)
    steps = [
        [
            *(rule["name"], step["step"], step["next"], step["events"]),
            f"{step['followed'] / step['events']:.1%}" if step["events"] else "",
            *_spread(step["after_ms"]),
        ]
        for rule in rules
        for step in rule["steps"]
    ]
    yield Table("Steps", ["rule", "step", "next", "events", "followed", "median", "90%"], steps)


def _row(figures: Summary) -> list[object]:
    worst, a_day = figures["worst_hour"], figures["pages_a_day"]
    return [
        figures["occurrences"] if figures["exact"] else f"at least {figures['occurrences']:,}",
        figures["incidents"],
        figures["pages"],
        "" if a_day is None else f"{a_day:,.1f}",
        f"{worst['pages']:,} from {_clock(worst['start'])[:16]}" if worst else "",
        *_spread(figures["duration_ms"]),
        figures["flapping"],
    ]


def _change(page: Summary) -> list[object]:
    length, by_ms = page["duration_ms"], page.get("by_ms", 0)
    return [
        _clock(page["time"]),
        page["rule"],
        place_text(page["group"]),
        "still open" if length is None else short_duration(length),
        f"{short_duration(abs(by_ms))} {'later' if by_ms > 0 else 'earlier'}",
    ]


def _pages(total: Summary) -> str:
    text, worst = f"{total['pages']:,} page{'s' * (total['pages'] != 1)}", total["worst_hour"]
    if worst and total["pages_a_day"] is not None:
        text += f", {total['pages_a_day']:,.1f} a day and {worst['pages']:,} in the worst hour"
    return text + f"; {total['still_open']:,} incidents are still open" * bool(total["still_open"])


def _ranking(places: Sequence[Summary], place: str, size: str) -> str:
    names = (", ".join(own[place].values()) or "whole stream" for own in places[:3])
    return "; ".join(f"{name}: {own[size]:,}" for name, own in zip(names, places, strict=False))


def _spread(spread: Mapping[str, int] | None) -> list[str]:
    return [short_duration(spread[name]) if spread else "" for name in ("median", "p90")]


def _clock(time: str) -> str:
    return time[:19].replace("T", " ")
