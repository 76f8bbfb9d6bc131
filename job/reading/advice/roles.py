"""Which columns of a sample could hold the alarm, and which its location."""

import re
from collections.abc import Collection, Sequence
from itertools import compress

from oncewatch.job.reading.advice.clears import well_again
from oncewatch.job.reading.advice.sample import Doubt, Sample
from oncewatch.job.reading.events.columns import Layout
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.reading.usual import ALARMS, DEVICES, is_among, is_severity, words_of
from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.names import fold, quoted

_PLACES = re.compile(
    rf"\b({'|'.join(DEVICES)}|hostname|object|element|equipment|location|router|switch|station"
    r"|instance|agent)\b|网元|设备|告警源|小区|基站"
)
_ABOUT_A_PLACE = re.compile(r"\b(type|class|kind|model|vendor|version)\b|类型")
_TEXTS = re.compile(
    r"\b(alarm|description|message|summary|title|text|cause|problem|trigger)\b|告警"
)
_CODES = ("event id", "event code", "event type", "error code", "fault code")
_KINDS = ("type", "condition", "key", "uei")
_A_TICKET = re.compile(r"[A-Za-z]+-?\d{5,}")
_FLAGS = {"true", "false", "yes", "no", "y", "n", "0", "1", "是", "否"}
_OTHER = re.compile(r"\b(state|status|priority|level|ack\w*|user|comment|duration)\b|^file$")


def alarm_candidates(
    sample: Sample, taken: Collection[str], named: Collection[str], has_place: bool
) -> list[tuple[str, str]]:
    """Return columns with the reason for each, the likeliest first. Rules have the alarms `named`.

    `Name` may be the device's, unless another column `has_place`.
    """
    ranked: list[tuple[tuple[float, float], str, str]] = []
    well = well_again(sample)
    are_clears = [cell == well[1] for cell in sample.cells[well[0]]] if well else []
    for column in _free(sample, taken):
        values, leaf = set(sample.filled(column)), column.rpartition(".")[2]
        words, is_constant = words_of(column.replace(".", " ")), len(values) == 1 < sample.size // 2
        is_usual = is_among(column, ALARMS) or (is_among(leaf, ALARMS) and words_of(leaf) != "name")
        is_usual |= is_among(column, _CODES) and len(values) < sample.size // 2
        is_other = bool(_OTHER.search(words)) and not (
            _TEXTS.search(words) and _wordiness(values) > 1
        )
        if hits := len(set(map(fold, values)).intersection(named)):
            ranked.append(((0, -hits), column, "it has the alarms that the rules name"))
        elif is_flag(values, sample.size):
            continue
        elif is_usual and (words != "name" or has_place):
            is_serial = len(values) == sample.size > 3 and _wordiness(values) < 1
            is_serial |= all(map(_A_TICKET.fullmatch, values)) and 3 * len(values) > sample.size
            is_bare = is_constant and _wordiness(values) < 1
            rank = 6 if is_bare else 3 if is_serial else 1, -_wordiness(values)
            ranked.append((rank, column, "that is a usual name for it"))
        elif _wordiness(values) >= 1 and not is_other:
            is_text = bool(_TEXTS.search(words)) and not _PLACES.search(words)
            kind: float = 7 if is_constant else 2 if is_text else 5 if _PLACES.search(words) else 4
            is_state = well is not None and well[0] == column
            if kind == 4 and len(values) > 1 and is_among(leaf, _KINDS) and not is_state:
                kind = 2.2  # After a text that only names the alarm, and before one that says more.
            if kind < 3 and _is_more_than_a_name(sample, column, are_clears):
                kind += 0.5
            ranked.append(
                ((kind, -_wordiness(values)), column, "its values read like names of alarms")
            )
    return [(column, why) for _, column, why in sorted(ranked, key=lambda found: found[0])]


def _is_more_than_a_name(sample: Sample, column: str, are_clears: Sequence[bool]) -> bool:
    """Tell whether a text also names the device, or differs between a raise and its clear."""
    cells = sample.cells[column]
    raised = {cell for cell, is_clear in zip(cells, are_clears, strict=False) if not is_clear}
    if any(are_clears) and raised.isdisjoint(compress(cells, are_clears)):
        return True
    for name, places in sample.cells.items():
        if name != column and _PLACES.search(words_of(name)):
            pairs = zip(places, cells, strict=True)
            if 2 * sum(len(place) > 2 and place in cell for place, cell in pairs) > sample.size:
                return True
    return False


def is_flag(values: Collection[str], size: int) -> bool:
    """Tell whether a column of so many records is only true and false."""
    return size > 3 and {fold(value) for value in values} <= _FLAGS


def alarm_doubt(
    sample: Sample, layout: Layout, options: ReadOptions, locator: Locator | None
) -> Doubt | None:
    """Return a doubt if the column that was taken for the alarm by its name seems to name none."""
    values = set(sample.filled(layout.alarm))
    is_bare = len(values) == 1 and sample.size > 3 and not re.search(r"[^\W\d]", min(values))
    if "alarm" in options.maps or not (is_bare or is_flag(values, sample.size)):
        return None
    named = [name for rule in locator.rules for name in rule.named] if locator else []
    taken = {*layout.time, *layout.locations.values()}
    found = alarm_candidates(sample, taken, named, has_named_place(sample))
    if not found or found[0][0] == layout.alarm or sample.variety[found[0][0]] < 2:
        return None
    text = (
        f"the column {layout.alarm!r} has only {quoted(sorted(values))}, which names no alarm; give"
    )
    return Doubt(text, ["--map", f"alarm={found[0][0]}"])


def place_candidates(
    sample: Sample, taken: Collection[str], wanted: str = ""
) -> list[tuple[str, str]]:
    """Return the columns that may hold the location that rules call `wanted`."""
    ranked = []
    for column in _free(sample, taken):
        words, variety = words_of(column.rpartition(".")[2]), sample.variety[column]
        if wanted and re.search(
            rf"\b{re.escape(words_of(wanted))}\b", words_of(column.replace(".", " "))
        ):
            rank, why = 0, f"its name has {wanted!r} in it"
        elif _PLACES.search(words_of(column.removeprefix("_source.").replace(".", " "))):
            rank, why = 1, "that is a usual name for it"
        elif is_flag(sample.filled(column), sample.size):
            continue
        elif not _OTHER.search(words) and (variety < sample.size or sample.size < 4):
            is_odd = _TEXTS.search(words) or all(map(str.isdigit, sample.filled(column)))
            rank, why = 3 + bool(is_odd), "its values come again, as those of devices do"
        else:
            continue
        ranked.append(((rank + 2 * bool(_ABOUT_A_PLACE.search(words)), -variety), column, why))
    return [(column, why) for _, column, why in sorted(ranked, key=lambda found: found[0])]


def has_named_place(sample: Sample) -> bool:
    return any(_PLACES.search(words_of(column)) for column in sample.cells)


def key_in_path(values: Sequence[str]) -> str | None:
    """For values like `Net=North,Element=S1`, return the key that is likeliest a device's."""
    if not (values and all(re.match(r"[\w ]+=[^,]*,\s*[\w ]+=", value) for value in values)):
        return None
    keys: list[str] = re.findall(r"(\w+)=", values[0])
    return next((key for key in keys if _PLACES.search(words_of(key))), None)


def _free(sample: Sample, taken: Collection[str]) -> list[str]:
    return [
        column
        for column in sample.cells
        if column not in taken
        and not is_severity(column.rpartition(".")[2])
        and 2 * len(sample.filled(column)) > sample.size
    ]


def _wordiness(values: Collection[str]) -> float:
    """Return the mean number of words of three letters or more."""
    words = (re.findall(r"[A-Z]?[a-z]{3,}|[A-Z]{3,}|[^\W\d_a-zA-Z]{2}", v[:100]) for v in values)
    return sum(min(4, len(found)) for found in words) / max(1, len(values))
