"""Which columns of a sample could hold the alarm, and which its location."""

import re
from collections.abc import Collection, Sequence

from oncewatch.job.reading.advice.sample import Sample
from oncewatch.job.reading.usual import ALARMS, DEVICES, is_among, is_severity, words_of
from oncewatch.rules.names import fold

_PLACES = re.compile(
    rf"\b({'|'.join(DEVICES)}|hostname|object|element|equipment|location|router|switch|station"
    r"|instance|agent)\b|网元|设备|告警源|小区|基站"
)
_ABOUT_A_PLACE = re.compile(r"\b(type|class|kind|model|vendor|version)\b|类型")
_TEXTS = re.compile(
    r"\b(alarm|description|message|summary|title|text|cause|problem|trigger)\b|告警"
)
_OTHER = re.compile(r"\b(state|status|priority|level|ack\w*|user|comment|duration)\b|^file$")


def alarm_candidates(
    sample: Sample, taken: Collection[str], named: Collection[str], has_place: bool
) -> list[tuple[str, str]]:
    """Return columns with the reason for each, the likeliest first. Rules have the alarms `named`.

    `Name` may be the device's, unless another column `has_place`.
    """
    ranked: list[tuple[tuple[int, float], str, str]] = []
    for column in _free(sample, taken):
        values, words = set(sample.filled(column)), words_of(column)
        if hits := len(set(map(fold, values)).intersection(named)):
            ranked.append(((0, -hits), column, "it has the alarms that the rules name"))
        elif is_among(column, ALARMS) and (words != "name" or has_place):
            is_serial = len(values) == sample.size > 3 and _wordiness(values) < 1
            rank = 3 if is_serial else 1, -_wordiness(values)
            ranked.append((rank, column, "that is a usual name for it"))
        elif _wordiness(values) >= 1 and not _OTHER.search(words):
            is_text = bool(_TEXTS.search(words)) and not _PLACES.search(words)
            rank = 2 if is_text else 5 if _PLACES.search(words) else 4, -_wordiness(values)
            ranked.append((rank, column, "its values read like names of alarms"))
    return [(column, why) for _, column, why in sorted(ranked, key=lambda found: found[0])]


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
        elif _PLACES.search(words_of(column.replace(".", " "))):
            rank, why = 1, "that is a usual name for it"
        elif not _OTHER.search(words) and (variety < sample.size or sample.size < 4):
            rank, why = 3, "its values come again, as those of devices do"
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
        and not is_severity(column)
        and 2 * len(sample.filled(column)) > sample.size
    ]


def _wordiness(values: Collection[str]) -> float:
    """Return the mean number of words of three letters or more."""
    words = (re.findall(r"[A-Z]?[a-z]{3,}|[A-Z]{3,}|[^\W\d_a-zA-Z]{2}", v[:100]) for v in values)
    return sum(min(4, len(found)) for found in words) / max(1, len(values))
