"""Saying what is wrong with the input, without flooding the log or the metrics."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence

from oncewatch.job.live.metrics import Metrics
from oncewatch.job.live.time.read_progress import Wait
from oncewatch.operators.batches.progress import Progress
from oncewatch.operators.limits import FOREVER
from oncewatch.operators.records import Note, Reject
from oncewatch.rules.durations import rounded

_MINUTE_MS = 60_000
_LINES_PER_MINUTE = 10
_MAX_SERIES = 100
_MAX_DEVICES = 250_000
_SKEWED_FOR_MS = 15 * _MINUTE_MS
_REPEAT_AFTER_MS = 60 * _MINUTE_MS
_STREAK_MS, _FEW_REJECTS, _MANY_REJECTS = 15_000, 5, 100
_STEP_MS = 10_000


class RejectStreak:
    """The rejects since a source's last good record.

    Its input has failed once a few are spread over 15 s. It also has once they began that long
    ago, if they are many or are all that it has read.
    """

    def __init__(self, source: str) -> None:
        self._source = source
        self._read_at = self._first_at = self._last_at = -FOREVER
        self._size, self._cause = 0, ""

    def accepted(self, wall: int) -> None:
        self._read_at, self._size = wall, 0

    def rejected(self, rejects: Sequence[Reject], wall: int) -> None:
        if rejects:
            self._first_at, self._last_at = self._first_at if self._size else wall, wall
            self._size += len(rejects)
            self._cause = f"{rejects[-1].reason}: {rejects[-1].detail[:200]}"

    def told_in(self, progress: Progress) -> Progress:
        progress = progress._replace(read_at=self._read_at)
        is_plain = self._size >= _MANY_REJECTS or self._read_at == -FOREVER
        until = progress.wall if is_plain else self._last_at
        if progress.fault or self._size < _FEW_REJECTS or until - self._first_at < _STREAK_MS:
            return progress
        fault = f"all records from {self._source} are being rejected ({self._cause})"
        # Progress is sent whenever it changes, so this time moves in steps.
        since = max(self._first_at, (until - _STREAK_MS) // _STEP_MS * _STEP_MS)
        return progress._replace(fault=fault, fault_since=since)


class SkewReports:
    """A device counts as skewed until it has sent no wrong time for a quarter of an hour."""

    def __init__(self, metrics: Metrics, log: Callable[[str], None]) -> None:
        self._metrics = metrics
        self._log = log
        self._seen: OrderedDict[str, int] = OrderedDict()
        self._logged: OrderedDict[str, int] = OrderedDict()
        self._series: dict[str, int] = {}
        self._minute = self._lines = 0
        self._has_passed_over = False
        metrics.set("skewed_clocks", 0)

    @property
    def number(self) -> int:
        return len(self._seen)

    @property
    def latest(self) -> dict[str, int]:
        """How far some of them are ahead."""
        return dict(self._series)

    def note(self, skews: Mapping[str, int], wall: int) -> None:
        self.update(wall)
        for device, skew in skews.items():
            self._seen[device] = wall
            self._seen.move_to_end(device)
            if device in self._series or len(self._series) < _MAX_SERIES:
                self._series[device] = skew
                self._metrics.set("clock_skew_ms", skew, "device", device)
            if device in self._logged:
                continue
            if self._lines < _LINES_PER_MINUTE:
                self._lines, self._logged[device] = self._lines + 1, wall
                way = "ahead" if skew > 0 else "behind"
                self._log(f"clock-skew: {device} is {rounded(skew)} {way} ({skew / 1000:+.0f} s)")
            else:
                self._has_passed_over = True

    def update(self, wall: int) -> None:
        seen, logged = self._seen, self._logged
        while len(seen) > _MAX_DEVICES or next(iter(seen.values()), wall) < wall - _SKEWED_FOR_MS:
            if (device := seen.popitem(last=False)[0]) in self._series:
                del self._series[device]
                self._metrics.remove("clock_skew_ms", "device", device)
        while next(iter(logged.values()), wall) < wall - _REPEAT_AFTER_MS:
            logged.popitem(last=False)
        self._metrics.set("skewed_clocks", len(seen))
        if wall - self._minute >= _MINUTE_MS:
            if self._has_passed_over:
                self._log(f"clock-skew: {len(seen):,} devices in all")
            self._minute, self._lines, self._has_passed_over = wall, 0, False


class WaitReports:
    """A wait is reported once it is over `patience_ms`, then every minute, and at its end."""

    def __init__(self, metrics: Metrics, log: Callable[[str], None], patience_ms: int) -> None:
        self._metrics = metrics
        self._log = log
        self._patience_ms = patience_ms
        self._series: set[tuple[str, ...]] = set()
        self._logged_at: dict[str, int] = {}
        self.long: list[Wait] = []

    def update(self, waits: Iterable[Wait], wall: int) -> None:
        long = [wait for wait in waits if wall - wait.since > self._patience_ms]
        series = {("cause", w.kind, "input", w.subject): w for w in long[:_MAX_SERIES]}
        for labels in self._series - series.keys():
            self._metrics.remove("wait_ms", *labels)
        for labels, wait in series.items():
            self._metrics.set("wait_ms", wall - wait.since, *labels)
        self._series, self.long = set(series), long[:_MAX_SERIES]

        kinds = {wait.kind for wait in long}
        for kind in sorted(kinds):
            if wall - self._logged_at.get(kind, 0) >= _MINUTE_MS:
                self._logged_at[kind] = wall
                self._report([wait for wait in long if wait.kind == kind], wall)
        for kind in sorted(self._logged_at.keys() - kinds):
            del self._logged_at[kind]
            self._log(Note(f"no longer waiting for the {kind}"))

    def _report(self, waits: list[Wait], wall: int) -> None:
        for wait in waits[:3]:
            self._log(f"waiting {rounded(wall - wait.since)} for {wait.subject}: {wait.detail}")
        if waits[3:]:
            self._log(f"waiting likewise for {len(waits) - 3:,} more")
