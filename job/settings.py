"""A run's settings, from flags and from a config file that has the same names."""

import codecs
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, available_timezones

from oncewatch.job.config import REPEATABLE, read_config
from oncewatch.job.reading.formats.standards import PRESETS
from oncewatch.job.reading.options import LOG_PRESETS, ReadOptions
from oncewatch.job.terminal import warn
from oncewatch.operators.occmap import MAX_PENDING
from oncewatch.rules.document import one_of
from oncewatch.rules.durations import parse_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.names import did_you_mean, fold

MAX_PARALLELISM = 240
"""Flink's number of key groups. Checkpoints fix it, so it must never change."""


class Topic(NamedTuple):
    servers: str
    name: str

    def __str__(self) -> str:
        return f"kafka://{self.servers}/{self.name}"


class Remote(NamedTuple):
    """A folder on one of Flink's file systems, such as `s3://` or `hdfs://`."""

    url: str

    def __str__(self) -> str:
        return self.url


@dataclass(frozen=True)
class Settings:
    rules: str = ""
    input: tuple[str | Topic, ...] = ()
    out: Path | Remote | Topic | None = None
    inventory: Path | None = None
    config: Path | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    parallelism: int | None = None
    overwrite: bool = False
    follow: bool = False
    state: Path | Remote | None = None
    max_delay: int = 30_000
    start_from: str | datetime | None = None
    time_from: str = "alarm"
    max_pending: int = MAX_PENDING
    checkpoint_interval: int = 5000
    state_backend: str | None = None
    delivery: str = "exactly-once"
    alertmanager: tuple[str, ...] = field(default=(), repr=False)
    watchdog: bool = False
    metrics_port: int | None = None
    metrics_host: str | None = None
    cluster: tuple[str, int] | None = None
    cluster_python: str | None = None
    kafka_jar: Path | None = None
    flink: Mapping[str, str] = field(default_factory=dict, repr=False)
    kafka: Mapping[str, str] = field(default_factory=dict, repr=False)

    @property
    def topics(self) -> list[Topic]:
        return list(dict.fromkeys(given for given in self.input if isinstance(given, Topic)))

    @property
    def paths(self) -> list[str]:
        return [given for given in self.input if isinstance(given, str)]

    @property
    def uses_kafka(self) -> bool:
        return bool(self.topics) or isinstance(self.out, Topic)

    @property
    def uses_remote_files(self) -> bool:
        return isinstance(self.state, Remote) or isinstance(self.out, Remote)

    @property
    def is_live(self) -> bool:
        return self.follow or bool(self.topics)


def _topic(text: str) -> Topic | None:
    if "://" not in text:
        return None
    match = re.fullmatch(r"kafka://((?:[\w.\[\]:-]+:\d{1,5},?)+)/([A-Za-z0-9._-]{1,230})/?", text)
    if match is None:
        raise ValueError("expected a local path or kafka://HOST:PORT/TOPIC")
    return Topic(match[1], match[2])


def _path(text: str) -> Path:
    if "://" in text:
        raise ValueError("expected a local path")
    return Path(text).expanduser()


def _folder(text: str) -> Path | Remote:
    if "://" not in text:
        return _path(text)
    parts = urlsplit(text)
    if parts.scheme == "file" and not parts.netloc:
        return Path(parts.path)
    if parts.scheme in ("", "file", "kafka", "http", "https") or parts.password:
        raise ValueError("expected a local path, or a URL like s3://BUCKET/PATH with no password")
    return Remote(text.rstrip("/"))


def _start(text: str) -> str | datetime:
    if text in ("earliest", "now"):
        return text
    try:
        time = datetime.fromisoformat(re.sub("[zZ]$", "+00:00", text))
    except ValueError:
        raise ValueError("expected earliest, now, or a time like 2025-03-01T08:00:00Z") from None
    if time.year <= 1970:
        raise ValueError("expected a time after 1970")
    return time


def _whole_number(highest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (re.fullmatch(r"[0-9]{1,12}", text) and 1 <= int(text) <= highest):
            raise ValueError(f"{text!r} is not a whole number from 1 to {highest:,}")
        return int(text)

    return parse


def _pair(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name.strip() and value.strip()):
        raise ValueError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def _extraction(text: str) -> tuple[str, str]:
    from oncewatch.job.reading.formats.extracting import checked, groups_of

    column, _, pattern = text.partition("=")
    if not (column.strip() and pattern) or "(?" in column:
        raise ValueError(
            f"{text[:200]!r} is not of the form COLUMN=PATTERN; a log's column is 'line'"
        )
    if not groups_of(pattern := checked(pattern)):
        raise ValueError("the pattern has no named group, like (?P<alarm>...)")
    return column.strip(), pattern


class _Pattern(NamedTuple):
    column: str
    text: str


def _clear(text: str) -> tuple[str, str]:
    column, _, pattern = text.partition("~")
    if "=" in column or not (column.strip() and pattern):
        return _pair(text)
    from oncewatch.job.reading.formats.extracting import checked

    return _Pattern(column.strip(), checked(pattern))


def _year(text: str) -> int:
    if not re.fullmatch(r"(19[7-9]|2[0-9][0-9])[0-9]", text):
        raise ValueError(f"{text!r} is not a year like 2024")
    return int(text)


def _zone(text: str) -> str:
    try:
        return ZoneInfo(text).key
    except (KeyError, ValueError, OSError):
        places = [zone for zone in available_timezones() if "/" in zone]
        hint = did_you_mean(text, places) or "; use a name like Asia/Shanghai"
        raise ValueError(f"there is no zone {text!r}{hint}") from None


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except (LookupError, ValueError):
        raise ValueError(f"there is no encoding {text!r}; try utf-8, gbk or cp1252") from None
    name = codecs.lookup(text).name
    return {"gb2312": "gb18030", "gbk": "gb18030", "utf-8-sig": "utf-8"}.get(name, name)


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("http://").rstrip("/").rpartition(":")
    if not host:
        raise ValueError(f"{text!r} is not of the form HOST:PORT")
    return host, _whole_number(65535)(port)


def _url(text: str) -> str:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("expected a URL like http://HOST:9093")
    return text.rstrip("/")


def _interval(text: str) -> int:
    if (interval := parse_duration(text)) < 100:
        raise ValueError("must be at least 100ms")
    return interval


def _boolean(text: str) -> bool:
    return one_of("true", "false", "yes", "no")(text.lower()) in ("true", "yes")


_PARSERS: dict[str, Callable[[str], Any]] = {
    "rules": str,
    "input": lambda text: _topic(text) or str(Path(text).expanduser()),
    "out": lambda text: _topic(text) if text.startswith("kafka://") else _folder(text),
    "inventory": _path,
    "map": _pair,
    "time_unit": one_of("s", "ms", "us", "ns", "excel"),
    "year": _year,
    "extract": _extraction,
    "pair": _pair,
    "timezone": _zone,
    "date_order": one_of("dmy", "mdy", "ymd"),
    "encoding": _encoding,
    "sheet": str,
    "clear_when": _clear,
    "preset": one_of(*PRESETS, *LOG_PRESETS),
    "parallelism": _whole_number(MAX_PARALLELISM),
    "overwrite": _boolean,
    "follow": _boolean,
    "state": _folder,
    "max_delay": parse_duration,
    "start_from": _start,
    "time_from": one_of("alarm", "record", "arrival"),
    "max_pending": _whole_number(10**9),
    "checkpoint_interval": _interval,
    "state_backend": one_of("heap", "rocksdb"),
    "delivery": one_of("exactly-once", "at-least-once"),
    "alertmanager": _url,
    "watchdog": _boolean,
    "metrics_port": _whole_number(65535),
    "metrics_host": str,
    "cluster": _address,
    "cluster_python": str,
    "kafka_jar": _path,
}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def load_settings(flags: Mapping[str, Any], required: tuple[str, ...] = ()) -> Settings:
    """Merge `flags`, as typed, over the file in `flags["config"]`. Other keys are passed over."""
    config = Path(flags["config"]) if flags.get("config") else None
    values = read_config(config, _PARSERS) if config else {}
    for name, parse in _PARSERS.items():
        if (given := flags.get(name)) in (None, False, [], ()):
            continue
        try:
            parsed = [parse(str(text)) for text in (given if name in REPEATABLE else [given])]
        except ValueError as error:
            raise UsageError(f"{flag_of(name)}: {error}") from None
        if name == "map":
            _warn_of_repeats(parsed)
        kept = values.get(name, ()) if name == "map" else ()
        values[name] = (*kept, *parsed) if name in REPEATABLE else parsed[0]
    if missing := [flag_of(name) for name in required if not values.get(name)]:
        raise UsageError(f"give {' and '.join(missing)}, as flags or in --config")

    if isinstance(start := values.get("start_from"), datetime) and start.tzinfo is None:
        values["start_from"] = start.replace(tzinfo=ZoneInfo(values.get("timezone", "UTC")))
    clears = values.pop("clear_when", ())
    values["clear_when"] = tuple(c for c in clears if not isinstance(c, _Pattern))
    values["clear_patterns"] = tuple((*c,) for c in clears if isinstance(c, _Pattern))
    _check_pairs(values.get("pair", ()))
    values["maps"] = {fold(name): column for name, column in values.pop("map", ())}
    reading = {f.name: values.pop(f.name) for f in fields(ReadOptions) if f.name in values}
    return Settings(reading=ReadOptions(**reading), config=config, **values)


def _warn_of_repeats(maps: Sequence[tuple[str, str]]) -> None:
    last = {fold(name): column for name, column in maps}
    for name, column in maps:
        if fold(column) != fold(kept := last[fold(name)]):
            warn(f"--map {name} is given twice; {kept!r} is used, and {column!r} is not")


def _check_pairs(pairs: Sequence[tuple[str, str]]) -> None:
    raises = {fold(clear): fold(raised) for raised, clear in pairs}
    for raised, clear in pairs:
        if raises[fold(clear)] != fold(raised) or fold(raised) in raises:
            raise UsageError(f"--pair {raised}={clear}: a clear ends one alarm, and raises none")
