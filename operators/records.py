"""The output records, as lines of JSON."""

import json
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np

from oncewatch.rules.names import fold

Reason = Literal["expired", "recovered", "maintenance", "changed"]
"""Why an incident resolved. Of several at one instant, the one that is listed last is given."""


class _Incident(TypedDict):
    id: str
    rule: str
    group: dict[str, str]
    status: Literal["opened", "resolved"]
    time: str
    severity: str
    value: int
    total: int | None
    condition: str
    locations: list[dict[str, str]]
    rule_version: str | None


class IncidentRecord(_Incident, total=False):
    """A record of the `incidents` stream, as docs/output.md describes it."""

    peak: int
    peak_time: str
    reason: Reason


class IncidentView(IncidentRecord, total=False):
    """An open incident's record with its present values, for its alert and the live page."""

    evidence: list[dict[str, Any]]
    further_locations: list[dict[str, str]]
    """Those past the ones that a record lists."""
    opened: str
    """When it opened, if it has resolved."""
    labels: dict[str, str]
    annotations: dict[str, str]
    is_held: bool
    """Whether it goes to Alertmanager only when the cause stage says so."""
    symptoms: dict[str, str]
    """The annotations that say what it stands for."""


def for_alert(view: IncidentView) -> IncidentView:
    """Return a view without the parts that only the live page shows."""
    own = view.copy()
    own.pop("evidence", None)
    own.pop("further_locations", None)
    return own


class _Page(TypedDict):
    id: str
    rule: str
    group: dict[str, str]
    status: Literal["paged", "explained"]
    time: str


class PageRecord(_Page, total=False):
    """A record of the `pages` stream, as docs/causes.md describes it."""

    node: str
    causes: list[str]
    maintenance: bool


MAX_QUOTED = 1 << 16
"""A reject quotes this many characters at most, so that it always fits in a Kafka message."""

_ENCODER = json.JSONEncoder(ensure_ascii=False)
# JNI's modified UTF-8 mangles these on the way to the JVM, so they travel as JSON escapes.
_FRAGILE = re.compile("[\ud800-\udfff\U00010000-\U0010ffff\x85\u2028\u2029]")
_fold = lru_cache(maxsize=1024)(fold)


def to_json(value: object) -> str:
    text = _ENCODER.encode(value)
    return text if text.isascii() else _FRAGILE.sub(lambda m: json.dumps(m[0])[1:-1], text)


def iso(time_ms: int) -> str:
    return f"{np.datetime64(time_ms, 'ms')}Z"


def milliseconds(text: str) -> int:
    """Read back what `iso` wrote."""
    return int(np.datetime64(text.removesuffix("Z"), "ms").astype(np.int64))


def spelled(columns: Sequence[str], values: Mapping[str, str]) -> dict[str, str]:
    """Return a location with its columns as the rule spells them."""
    return {column: values[_fold(column)] for column in columns}


class Reject(NamedTuple):
    """A record that could not be used, or a notice about a location."""

    reason: str
    detail: str
    source: str
    record: str

    def line(self) -> str:
        return to_json(self._replace(record=self.record[:MAX_QUOTED])._asdict())


class Rejects(list[Reject]):
    """Records for the `rejects` stream."""


def overflow(key: str, max_pending: int, what: str) -> Reject:
    """Return the notice that a location has passed `--max-pending`."""
    detail = f"more than {max_pending:,} {what}; see 'max_pending'"
    return Reject("overflow", detail, "", to_json(json.loads(key)))


class Note(str):
    """A line for the log that is no warning."""

    __slots__ = ()
