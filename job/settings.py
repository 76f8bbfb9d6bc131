"""A run's settings, from flags and from a config file that has the same names."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit
from zoneinfo import ZoneInfo

from oncewatch.job.config import REPEATABLE, read_config
from oncewatch.job.reading.flags import READING_FLAGS, read_options, warn_of_repeated_maps
from oncewatch.job.reading.options import ReadOptions
from oncewatch.job.results import STREAMS
from oncewatch.operators.limits import MAX_PENDING
from oncewatch.operators.time.timing import LATENESS_MS, STATE_TTL_MS, Timing
from oncewatch.rules.durations import parse_duration
from oncewatch.rules.errors import UsageError
from oncewatch.rules.parsing.document import one_of

MAX_PARALLELISM = 240
"""Flink's number of key groups. Checkpoints fix it, so it must never change."""


TABLES = ("inventory", "maintenance", "topology")
"""The settings that name a rulebook's tables, in the order of its fields."""


class Topic(NamedTuple):
    """A Kafka topic, or for output the prefix of several."""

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
    """All that a run is told, by its flags and its config file."""

    rules: str = ""
    input: tuple[str | Topic, ...] = ()
    out: Path | Remote | Topic | None = None
    inventory: Path | None = None
    maintenance: Path | None = None
    config: Path | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    parallelism: int | None = None
    overwrite: bool = False
    follow: bool = False
    watch: bool = False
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
    page_port: int | None = None
    page_host: str | None = None
    page_url: str | None = None
    cluster: tuple[str, int] | None = None
    cluster_python: str | None = None
    kafka_jar: Path | None = None
    flink: Mapping[str, str] = field(default_factory=dict, repr=False)
    kafka: Mapping[str, str] = field(default_factory=dict, repr=False)
    max_lateness: int = LATENESS_MS
    history: str = "auto"
    state_ttl: int = STATE_TTL_MS
    count_ttl: int | None = None
    max_alert_hold: int = 15 * 60_000
    topology: Path | None = None
    core: tuple[str, ...] = ()
    keep: int | None = None
    streams: tuple[str, ...] = STREAMS
    alertmanager_ca: Path | None = None
    alertmanager_token: Path | None = None
    alertmanager_header: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    schema_registry: str | None = field(default=None, repr=False)
    schema_registry_ca: Path | None = None

    @property
    def timing(self) -> Timing:
        ttls = self.state_ttl, self.count_ttl
        return Timing(self.max_delay, self.max_lateness, self.history, *ttls)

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

    def for_reading(self) -> "Settings":
        """Return what an operator needs to read the input: no secrets, and whole paths."""
        paths = {
            name: path.absolute()
            for name in ("out", *TABLES, "config", "state")
            if isinstance(path := getattr(self, name), Path)
        }
        inputs: tuple[str | Topic, ...]
        inputs = (*self.topics, *(str(Path(given).absolute()) for given in self.paths))
        own = Settings(
            str(Path(self.rules).absolute()), inputs, reading=self.reading, core=self.core
        )
        return replace(own, time_from=self.time_from, **paths)  # type: ignore[arg-type]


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


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("http://").rstrip("/").rpartition(":")
    if not host:
        raise ValueError(f"{text!r} is not of the form HOST:PORT")
    return host, _whole_number(65535)(port)


def _url(text: str) -> str:
    """All before the last `@` is the login, in which any sign may stand as it is."""
    scheme, _, rest = text.partition("://")
    login, at, place = rest.rpartition("@")
    text = f"{scheme}://{quote(login, safe='%:', errors='surrogateescape')}{at}{place}"
    with suppress(ValueError):
        parts = urlsplit(text)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return text.rstrip("/")
    raise ValueError("expected a URL like http://HOST:PORT")


def _header(text: str) -> tuple[str, str]:
    if not (match := re.fullmatch(r"([A-Za-z0-9-]+) *[=:] *([!-~][ -~]*)", text.strip())):
        raise ValueError("expected NAME=VALUE in ASCII, like X-Scope-OrgID=noc")
    return match[1], match[2]


def _streams(text: str) -> tuple[str, ...]:
    return tuple(one_of(*STREAMS)(name.strip()) for name in text.split(","))


def _at_least(shortest: str) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if (duration := parse_duration(text)) < parse_duration(shortest):
            raise ValueError(f"must be at least {shortest}")
        return duration

    return parse


def _boolean(text: str) -> bool:
    return one_of("true", "false", "yes", "no")(text.lower()) in ("true", "yes")


_PARSERS: dict[str, Callable[[str], Any]] = {
    "rules": str,
    "input": lambda text: _topic(text) or str(Path(text).expanduser()),
    "out": lambda text: _topic(text) if text.startswith("kafka://") else _folder(text),
    "inventory": _path,
    "maintenance": _path,
    "topology": _path,
    "core": str,
    **READING_FLAGS,
    "parallelism": _whole_number(MAX_PARALLELISM),
    "overwrite": _boolean,
    "follow": _boolean,
    "watch": _boolean,
    "state": _folder,
    "max_delay": parse_duration,
    "max_lateness": parse_duration,
    "history": one_of("auto", "always", "never"),
    "state_ttl": _at_least("1s"),
    "count_ttl": _at_least("1s"),
    "start_from": _start,
    "time_from": one_of("alarm", "record", "arrival"),
    "max_pending": _whole_number(10**9),
    "checkpoint_interval": _at_least("100ms"),
    "state_backend": one_of("heap", "rocksdb"),
    "delivery": one_of("exactly-once", "at-least-once"),
    "alertmanager": _url,
    "alertmanager_ca": _path,
    "alertmanager_token": _path,
    "alertmanager_header": _header,
    "schema_registry": _url,
    "schema_registry_ca": _path,
    "keep": _at_least("1s"),
    "streams": _streams,
    "max_alert_hold": parse_duration,
    "watchdog": _boolean,
    "metrics_port": _whole_number(65535),
    "metrics_host": str,
    "page_port": _whole_number(65535),
    "page_host": str,
    "page_url": _url,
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
            warn_of_repeated_maps(parsed)
        kept = values.get(name, ()) if name == "map" else ()
        values[name] = (*kept, *parsed) if name in REPEATABLE else parsed[0]
    if missing := [flag_of(name) for name in required if not values.get(name)]:
        raise UsageError(f"give {' and '.join(missing)}, as flags or in --config")

    if "streams" in values:
        values["streams"] = tuple(
            own for own in STREAMS if any(own in s for s in values["streams"])
        )
    if isinstance(start := values.get("start_from"), datetime) and start.tzinfo is None:
        values["start_from"] = start.replace(tzinfo=ZoneInfo(values.get("timezone", "UTC")))
    reading = {name: values.pop(name) for name in READING_FLAGS if name in values}
    return Settings(reading=read_options(reading), config=config, **values)
