"""Posting alerts to one member of an Alertmanager cluster, without ever waiting for it."""

import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import requests
import yaml

from oncewatch.job.live.alerts.labels import Alert
from oncewatch.operators.records import Note

_BATCH = 500
_RETRY_S = 1
_TIMEOUT_S = 10
_STATUS_EVERY_S = 5
_REFUSALS = (400, 413, 422)
_ADVICE = dict.fromkeys((401, 403), "; see --alertmanager-token and --alertmanager-header")
_MAX_SERVERS = 16
_DEFAULT_TIMERS = {"group_wait": "30s", "group_interval": "5m"}
_UNIT_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}


class _Offer(NamedTuple):
    queue: str
    name: str
    make: Callable[[], Alert]
    is_end: bool


class Answer(NamedTuple):
    """A member has taken an alert, unless it has a `refusal`."""

    name: str
    is_end: bool
    refusal: str = ""


class Access(NamedTuple):
    """What a member asks of its clients. The files are read at each use, so they may be renewed."""

    ca: Path | None = None
    token: Path | None = None
    headers: tuple[tuple[str, str], ...] = ()

    def options(self) -> dict[str, Any]:
        """Return the arguments for a request."""
        headers = dict(self.headers)
        if self.token:
            headers["Authorization"] = f"Bearer {self.token.read_text('utf-8-sig').strip()}"
        return {"headers": headers, "verify": str(self.ca) if self.ca else True}


class _Fault(Exception):
    def __init__(self, cause: str, status: int = 0, detail: str = "") -> None:
        super().__init__(cause)
        self.is_refusal, self.detail = status in _REFUSALS, detail


class Outbox:
    """A thread posts what is offered, until the member answers or it is withdrawn.

    Each post has an equal share from each queue, so that no storm holds up another alert.
    """

    def __init__(self, url: str, log: Callable[[str], None], access: Access | None = None) -> None:
        parts = urlsplit(url)
        self.name = parts.netloc.rpartition("@")[2] + parts.path
        """The URL without its scheme, and without a password."""
        self.flush_ms = _longest_timer({})
        """The longest that the member may let an alert wait before it notifies anyone."""
        self.starts = 0
        """How many start times the member has shown. It forgets its alerts with each."""
        self.servers = 1
        """How many share the URL, which shows when an earlier start time comes back."""
        self._url, self._access = url, access or Access()
        self._log = log
        self._changed = threading.Condition()
        self._queues: dict[str, dict[str, _Offer]] = {}
        self._waiting: dict[str, _Offer] = {}
        self._answers: list[Answer] = []
        self._closed = False
        self.fault = self._logged = self._config = ""
        self._uptimes: dict[str, bool] = {}
        """The latest start times, and whether each has come back after another."""
        threading.Thread(target=self._work, name="alertmanager", daemon=True).start()

    @property
    def is_failing(self) -> bool:
        return bool(self.fault and self._waiting)

    def report(self) -> None:
        """Log a change for the worse or the better. The posting thread cannot call into Java."""
        if (fault := self.fault) != self._logged:
            self._logged = fault
            lead = f"Alertmanager at {self.name} takes"
            bad, good = f"{lead} no alerts ({fault}); trying on", Note(f"{lead} alerts again")
            self._log(bad if fault else good)

    def offer(self, queue: str, name: str, make: Callable[[], Alert], is_end: bool = False) -> None:
        """Queue an alert, in place of any that waits under its name. Only an end changes queues."""
        with self._changed:
            if earlier := self._waiting.get(name):
                queue = queue if is_end > earlier.is_end else earlier.queue
                if queue != earlier.queue:
                    self._remove(name)
            self._waiting[name] = offer = _Offer(queue, name, make, is_end)
            self._queues.setdefault(queue, {})[name] = offer
            self._changed.notify()

    def answers(self) -> list[Answer]:
        with self._changed:
            answers, self._answers = self._answers, []
            return answers

    def withdraw(self, name: str) -> None:
        with self._changed:
            self._remove(name)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _remove(self, name: str) -> None:
        if offer := self._waiting.pop(name, None):
            del self._queues[offer.queue][name]
            if not self._queues[offer.queue]:
                del self._queues[offer.queue]

    def _work(self) -> None:
        while True:
            with self._changed:
                idle_s = _STATUS_EVERY_S if self.starts else None
                self._changed.wait_for(lambda: self._waiting or self._closed, idle_s)
                if self._closed:
                    return
                share = -(-_BATCH // max(1, len(self._queues)))
                queues = (islice(queue.values(), share) for queue in self._queues.values())
                batch = list(chain.from_iterable(queues))
            try:
                refusals = self._deliver(batch) if batch else {}
                self.fault = ""
            except _Fault as fault:
                self.fault = str(fault)
                time.sleep(_RETRY_S)
                continue
            self._read_status()
            with self._changed:
                for offer in batch:
                    refusal = refusals.get(offer.name, "")
                    self._answers.append(Answer(offer.name, offer.is_end, refusal))
                    if newer := self._waiting.get(offer.name):
                        self._remove(offer.name)
                        if newer is not offer:  # It takes its turn behind the others.
                            self.offer(*newer)

    def _deliver(self, batch: list[_Offer], is_part: bool = False) -> dict[str, str]:
        """Post the alerts, in ever smaller parts if some are refused. Returns those by name."""
        try:
            self._post([offer.make() for offer in batch])
            return {}
        except _Fault as fault:
            if not fault.is_refusal:
                raise
            if not is_part:
                self._post([])  # If that is refused too, no alert is to blame.
            if not (half := len(batch) // 2):
                return {batch[0].name: f"{fault}, {fault.detail}"}
        return self._deliver(batch[:half], True) | self._deliver(batch[half:], True)

    def _post(self, alerts: list[Alert]) -> None:
        try:
            response = requests.post(f"{self._url}/api/v2/alerts", json=alerts, **self._options())
        except (requests.RequestException, OSError, UnicodeError) as error:
            raise _Fault(_cause(error)) from None
        if response.is_redirect:
            target = response.headers["location"].partition("?")[0].rpartition("@")[2]
            raise _Fault(f"status {response.status_code}, a redirect to {target}")
        if (status := response.status_code) // 100 != 2:
            advice = _ADVICE.get(status, "")
            raise _Fault(f"status {status}{advice}", status, response.text.strip()[:200])
        if response.content and "html" in response.headers.get("content-type", ""):
            raise _Fault("a web page answers in its place")

    def _options(self) -> dict[str, Any]:
        """Following most redirects would turn a post into a GET."""
        return self._access.options() | {"timeout": _TIMEOUT_S, "allow_redirects": False}

    def _read_status(self) -> None:
        # Something that only takes alerts, such as a proxy, is assumed to have the defaults.
        with suppress(Exception):
            url = f"{self._url}/api/v2/status"
            status = requests.get(url, **self._options()).json()
            self._note_start(status["uptime"])
            if (config := status["config"]["original"]) != self._config:
                self._config = config
                self.flush_ms = _longest_timer(yaml.safe_load(config)["route"])

    def _note_start(self, uptime: str) -> None:
        uptimes = self._uptimes
        if uptime != next(reversed(uptimes), None):
            self.starts += uptime not in uptimes
            uptimes[uptime] = uptimes.pop(uptime, None) is not None
            self._uptimes = dict(list(uptimes.items())[-_MAX_SERVERS:])
            self.servers = len(self._uptimes) if any(self._uptimes.values()) else 1


def _cause(error: Exception) -> str:
    """An error's own text may quote the URL or a header, and so a secret."""
    if isinstance(error, requests.exceptions.SSLError):
        if unproven := re.search(r"certificate verify failed: [^(]*", str(error)):
            return f"{unproven[0].strip()}; for a private CA, give --alertmanager-ca"
        return " ".join(["the TLS handshake failed", *re.findall(r"\[SSL: \w+\]", str(error))[:1]])
    if isinstance(error, OSError) and not isinstance(error, requests.RequestException):
        return f"its token or its CA cannot be read: {error.strerror or 'there is no such file'}"
    return type(error).__name__


def _longest_timer(root: dict[str, Any]) -> int:
    def timers(route: dict[str, Any]) -> Iterator[str]:
        yield from (str(route[name]) for name in _DEFAULT_TIMERS if name in route)
        for child in route.get("routes") or ():
            yield from timers(child)

    return max(
        sum(int(n) * _UNIT_MS[unit] for n, unit in re.findall(r"(\d+)(ms|[smhdw])", text))
        for text in timers(_DEFAULT_TIMERS | root)
    )
