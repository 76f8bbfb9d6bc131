"""Warnings about an inventory's or a topology's values, which are always taken as written."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oncewatch.job.reading.sidetable import SideTable
from oncewatch.job.reading.usual import words_of
from oncewatch.rules.names import quoted
from oncewatch.rules.network.keys import numbered, strings

_A_DEVICE = r"[\w.]*[\d-][\w.-]*"
_A_LIST = rf"^{_A_DEVICE}( ?[,;|] ?{_A_DEVICE})+$"
_PLACEHOLDERS = ["-", "--", "—", "?", "N/A", "n/a", "#N/A", "NULL", "null", "None", "(none)", "TBD"]
_STATUS = re.compile(r"(\w+ )?(status|state)( value| label)?")
_UNUSED = re.compile(
    r"(?i)planned|staged|spare|inventory|decom\w*|retired|dismantled|removed|disconnected"
)


def name_warnings(what: str, values: pa.Array) -> list[str]:
    """Point out values that a person would not take for one name each, or for different ones."""
    names = pc.unique(values)
    found = _spelling_warnings(what, names)
    if lists := strings(names.filter(pc.match_substring_regex(names, _A_LIST))):
        found.append(f"{what} has {quoted(lists[:3])}, each of which is taken for one name")
    if blanks := strings(names.filter(pc.is_in(names, pa.array(_PLACEHOLDERS)))):
        found.append(f"{what} has {quoted(blanks)}, which is taken for a name, and not for none")
    return found


def unused_rows(table: SideTable, known: Collection[str] = ()) -> str:
    """Describe the rows whose status says that they are not in service, unless that is `known`."""
    for title, name, values in zip(table.columns, table.names, table.values, strict=True):
        if name not in known and _STATUS.fullmatch(words_of(title.replace(".", " "))):
            states = list(filter(_UNUSED.fullmatch, strings(pc.unique(values))))
            if number := pc.is_in(values, pa.array(states, pa.string())).true_count:
                return f"{number:,} rows whose {title!r} is {quoted(states)}"
    return ""


def _spelling_warnings(what: str, spelled: pa.Array) -> list[str]:
    folded = pc.utf8_rtrim(pc.utf8_lower(spelled), ".")
    if pc.string_is_ascii(folded).false_count:
        folded = pc.utf8_normalize(folded, "NFKD")
    if pc.match_substring(folded, "  ").true_count:
        folded = pc.replace_substring_regex(folded, " +", " ")
    numbers, different = numbered(folded)
    if len(different) == len(spelled):
        return []
    twins = np.flatnonzero(np.bincount(numbers) > 1)
    listed = (strings(spelled.take(np.flatnonzero(numbers == own)))[:3] for own in twins[:3])
    examples = "; ".join(" and ".join(map(ascii, own)) for own in listed)
    return [
        f"{what} spells {len(twins):,} names in several ways, and each spelling counts apart: "
        f"{examples}"
    ]
