"""Posting alerts to one member of an Alertmanager cluster, without ever waiting for it."""

import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

import requests
import yaml

from oncewatch.job.live.alerts.labels import Alert

_BATCH = 200
_RETRY_S = 1
_TIMEOUT_S = 5
_DEFAULT_TIMERS = {"group_wait": "30s", "group_interval": "5m"}
_UNIT_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}


class Outbox:
    """A thread posts what is offered, until the member takes it or it is withdrawn."""

    def __init__(self, url: str, log: Callable[[str], None]) -> None:
        parts = urlsplit(url)
        self.name = parts.netloc.rpartition("@")[2] + parts.path
        """The URL without its scheme, and without a password."""
        self.flush_ms = _longest_timer({})
        """The longest that the member may let an alert wait before it notifies anyone."""
        self.started = ""
        """When the member says that it started. It forgets its alerts when it does."""
        self._url = url
        self._log = log
        self._changed = threading.Condition()
        self._waiting: dict[str, Alert] = {}
        self._accepted: set[str] = set()
        self._closed = False
        self.fault = self._logged = ""
        self._config = ""
        threading.Thread(target=self._work, name="alertmanager", daemon=True).start()

    @property
    def is_failing(self) -> bool:
        return bool(self.fault and self._waiting)

    def report(self) -> None:
        """Log a change for the worse or the better. The posting thread cannot call into Java."""
        if (fault := self.fault) != self._logged:
            self._logged = fault
            news = f"takes no alerts ({fault}); trying on" if fault else "takes alerts again"
            self._log(f"Alertmanager at {self.name} {news}")

    def offer(self, ticket: str, alert: Alert) -> None:
        with self._changed:
            self._waiting[ticket] = alert
            self._changed.notify()

    def was_accepted(self, ticket: str) -> bool:
        with self._changed:
            accepted = ticket in self._accepted
            self._accepted.discard(ticket)
            return accepted

    def withdraw(self, ticket: str) -> None:
        with self._changed:
            self._waiting.pop(ticket, None)
            self._accepted.discard(ticket)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                batch = dict(islice(self._waiting.items(), _BATCH))
            self.fault = self._post(list(batch.values()))
            if self.fault:
                time.sleep(_RETRY_S)
                continue
            self._read_status()
            with self._changed:
                for ticket in batch.keys() & self._waiting.keys():
                    if self._waiting[ticket] is batch[ticket]:
                        del self._waiting[ticket]
                    else:  # A newer one takes its turn behind the others.
                        self._waiting[ticket] = self._waiting.pop(ticket)
                    self._accepted.add(ticket)

    def _post(self, alerts: list[Alert]) -> str:
        """Return what went wrong. Following most redirects would turn the post into a GET."""
        url = f"{self._url}/api/v2/alerts"
        try:
            response = requests.post(url, json=alerts, timeout=_TIMEOUT_S, allow_redirects=False)
        except (requests.RequestException, OSError) as error:
            # The error's own text quotes the URL, which may hold a password.
            return type(error).__name__
        if response.is_redirect:
            target = response.headers["location"].partition("?")[0].rpartition("@")[2]
            return f"status {response.status_code}, a redirect to {target}"
        if response.status_code // 100 != 2:
            return f"status {response.status_code}"
        is_page = response.content and "html" in response.headers.get("content-type", "")
        return "a web page answers in its place" if is_page else ""

    def _read_status(self) -> None:
        # Something that only takes alerts, such as a proxy, is assumed to have the defaults.
        with suppress(Exception):
            url = f"{self._url}/api/v2/status"
            status = requests.get(url, timeout=2, allow_redirects=False).json()
            self.started = status["uptime"]
            if (config := status["config"]["original"]) != self._config:
                self._config, self.flush_ms = (
                    config,
                    _longest_timer(yaml.safe_load(config)["route"]),
                )


def _longest_timer(root: dict[str, Any]) -> int:
    def timers(route: dict[str, Any]) -> Iterator[str]:
        yield from (str(route[name]) for name in _DEFAULT_TIMERS if name in route)
        for child in route.get("routes") or ():
            yield from timers(child)

    return max(
        sum(int(n) * _UNIT_MS[unit] for n, unit in re.findall(r"(\d+)(ms|[smhdw])", text))
        for text in timers(_DEFAULT_TIMERS | root)
    )
