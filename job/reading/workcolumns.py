"""What each column of the maintenance table is. Only a plain note may be passed over unread."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from oncewatch.job.reading.sidetable import SideTable
from oncewatch.job.reading.usual import DEVICES, ZONES, is_among, words_of
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean, fold, near_spellings, quoted

TIMES = {
    "start": ("start", "start time", "starts at", "planned start", "begin", "from", "开始时间"),
    "end": ("end", "end time", "ends at", "planned end", "until", "to", "结束时间"),
}
_REPEATS = ("repeat", "repeats", "recurrence", "rrule")
_BESIDE_A_TIME = re.compile(
    r"\b(planned|scheduled|custom field|change|work|maintenance|window|date|time|datetime|at|on"
    r"|utc|gmt)\b|[^a-z]"
)
_NONE = "\0"

_NOTE = re.compile(
    r"(change |work |short |maintenance )?(notes?|comments?|remarks?|reason|description|summary"
    r"|title|owner|author|contact|engineer|requester)|(change|ticket)( id| no\.?| number| ref)?"
    r"|(created|approved|updated|requested)( by| at| on)|created|updated|备注|原因|工单号?"
)
_SCOPES = {*DEVICES, "target", "targets", "ci", "cis", "asset", "object", "scope", "affected"}
_STATUS = re.compile(r".*\b(status|state|approval|phase)|active|enabled|approved|.*状态")
_NEGATED = re.compile(r"(is )?(cancell?ed|disabled|deleted|inactive)")
_YES, _NO = "yes|y|true|1|x", "no|n|false|0"
_HOLDS = re.compile(
    r"approved|authori[sz]ed|confirmed|scheduled|planned|active|enabled|open|started|ongoing"
    r"|in pro(gress|cess)|implement(ing|ed)?|complete(d)?|done|closed|review|已批准|已完成|进行中"
)
_OVER = re.compile(r"completed?|done|closed")
_CALLED_OFF = re.compile(
    r"(closed )?(cancell?ed|rejected|withdrawn)|declined|denied|aborted|postponed|deferred"
    r"|won'?t (do|fix)|re ?scheduled|draft|disabled|inactive|not approved|已?取消|驳回"
)
_WITHHELD = re.compile(rf"^({_NO}|-)$|\b(not|pending|tbd)\b|await|request|{_CALLED_OFF.pattern}")


def is_time(title: str, name: str) -> bool:
    """Tell whether a column is the `start` or the `end`, as `Planned start date` is."""
    spellings = words_of(title), words_of(title.replace("(", " ").replace(")", " "))
    return any(
        is_among(own, TIMES[name]) or _BESIDE_A_TIME.sub("", own) == name for own in spellings
    )


class WorkColumns:
    """The columns by their roles. One that the table lacks has a name that no record has."""

    def __init__(self, table: SideTable, path: Path, known: Collection[str]) -> None:
        self._path, self.known = path, known
        self._titles = dict(zip(table.names, table.columns, strict=True))
        self.ends = [self._time(name) for name in TIMES]
        """The columns of the start, and those of the end: one, or a date and a time of day."""
        taken = {*self.ends[0], *self.ends[1], "rule"}
        self.places = [name for name in table.names if name in known and name not in taken]
        others = {n: own for n, own in self._titles.items() if n not in (*taken, *known)}
        self.repeat, self.zone = (
            next((name for name, title in others.items() if is_among(title, usual)), _NONE)
            for usual in (_REPEATS, ZONES)
        )
        words = {n: words_of(own) for n, own in others.items() if n not in (self.repeat, self.zone)}
        self._negated = [name for name, own in words.items() if _NEGATED.fullmatch(own)]
        self._statuses = [name for name, own in words.items() if _STATUS.fullmatch(own)]
        self.notes = [name for name in words if name not in (*self._statuses, *self._negated)]
        self._unknown = [name for name in self.notes if not _NOTE.fullmatch(words[name])]

    def holds(self, record: Mapping[str, str], source: str, warnings: list[str]) -> bool:
        """Tell whether a row is in force by its status. One that is not understood is an error."""
        verdicts = []
        for name in (*self._statuses, *self._negated, *self.notes):
            value = words_of(fold(record[name]))
            yes, no = (_NO, _YES) if name in self._negated else (_YES, _NO)
            if name in self.notes and not _CALLED_OFF.fullmatch(value):
                continue
            holds = bool(not value or _HOLDS.fullmatch(value) or re.fullmatch(yes, value))
            # A column `Approved` may have who approved it, or when.
            holds |= words_of(self._titles[name]) == "approved" and not _WITHHELD.search(value)
            if name in self.notes or not (
                holds or _CALLED_OFF.fullmatch(value) or re.fullmatch(no, value)
            ):
                raise UsageError(
                    f"{source}: {self._titles[name]!r} is {record[name]!r}, so it is unclear "
                    "whether the work takes place; remove the row, or give it the 'status' "
                    "approved or cancelled"
                )
            verdicts.append(holds)
        # ServiceNow marks every change that is over as not active.
        if not all(verdicts) and any(_OVER.fullmatch(fold(record[own])) for own in self._statuses):
            warnings.append(f"{source}: the work is over, but another column calls it off")
        return all(verdicts)

    def warnings(self, records: Sequence[Mapping[str, str]], listed: Collection[str]) -> list[str]:
        """Name the other columns. One that may narrow a window is an error.

        `listed` are the values that the inventory has.
        """
        found = []
        # An error names the likeliest column.
        for name in sorted(self._unknown, key=lambda n: not any(r[n] in listed for r in records)):
            title, filled = self._titles[name], [own for own in records if own[name]]
            text = (
                f"the maintenance table {self._path} has the column {title!r}, which is no location"
            )
            may_narrow = any(
                own[name] in listed or not any(map(own.get, self.places)) for own in filled
            )
            may_narrow |= bool(set(words_of(title).split()) & {*_SCOPES, *self.known})
            if filled and (may_narrow or near_spellings(title, [*self.known, "rule"])):
                raise UsageError(
                    f"{text} of the rules or the inventory "
                    f"({quoted(sorted(self.known)) or 'they have none'})"
                    + (
                        did_you_mean(title, [*self.known, "rule"])
                        or "; give it the name of one or, if it is only a note, call it 'note'"
                    )
                )
            found += [f"{text}, and is passed over"] if filled else []
        return found

    @property
    def has_unknown(self) -> bool:
        return bool(self._unknown)

    def _time(self, name: str) -> tuple[str, ...]:
        found = [own for own, title in self._titles.items() if is_time(title, name)]
        if name in self._titles or len(found) == 1:
            return (name if name in self._titles else found[0],)
        by_kind = {words_of(self._titles[own]).rpartition(" ")[2]: own for own in found}
        if len(found) == 2 and by_kind.keys() == {"date", "time"}:
            return by_kind["date"], by_kind["time"]
        usual = [own for own in found if is_among(self._titles[own], TIMES[name])]
        if len(usual) == 1:
            return (usual[0],)
        raise UsageError(
            f"the maintenance table {self._path} needs one column {name!r}; it has "
            + (quoted(list(self._titles.values())) or "none")
        )
