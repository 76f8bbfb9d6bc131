"""What each benchmark runs, and against what."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import (
    causes,
    counters,
    dividing,
    folder,
    live,
    logs,
    mining,
    page,
    paging,
    predicting,
    quiet,
    report,
    topics,
    workbench,
    workload,
)
from benchmarks.contenders import Contest
from benchmarks.timing import Figures, Run, paired
from tests.support.avro import ALARM, registry

NAMES = (
    "replay", "selectors", "logs", "backlog", "avro", "sql", "storm", "microwave", "growth",
    "cliffs", "maintenance", "causes", "outage", "page", "paging",
    "folder", "dividing", "quiet", "latency", "sustained",
    "backtest", "own_job", "counters", "mining", "predicting", "workbench",
)  # fmt: skip
_PROGRAMS = {
    **{name: ["javac", "mvn"] for name in NAMES[: NAMES.index("growth")]},
    **{name: ["mvn"] for name in ("cliffs", "maintenance", "dividing", "latency", "sustained")},
    "quiet": ["mvn"],
    "own_job": ["javac", "mvn"],
    "workbench": ["chromium"],
    "page": ["chromium"],
    "paging": ["mvn", "prometheus-alertmanager"],
    "outage": ["mvn", "prometheus-alertmanager"],
    "logs": [],
}
_REGION, _NATION = 2000, 200_000


@dataclass(frozen=True)
class Suite:
    """Each name in NAMES is a method that returns its figures."""

    work: Path
    data: Path
    rounds: int
    scale: float
    limit_s: float

    def lacks(self, name: str) -> str | None:
        if name in ("microwave", "mining") and not (self.data / "Alarm.csv").exists():
            return "the microwave log; see --microwave"
        return next((p for p in _PROGRAMS.get(name, ()) if not shutil.which(p)), None)

    def replay(self) -> Figures:
        figures = {}
        for cells in (_REGION, _NATION):
            month = self._month(cells=cells)
            contenders = {"oncewatch": month.replay} | month.peers(["CEP", "ClickHouse"])
            figures[f"{cells:,} locations"] = paired(contenders, self.rounds)
        return figures

    def selectors(self) -> Figures:
        month = Contest(workload.with_selectors(self._month().workload), self.limit_s)
        figures = paired({"oncewatch": month.replay} | month.peers(["CEP"]), self.rounds)
        return figures | {"occurrences": month.counts and month.counts.total()}

    def logs(self) -> Figures:
        month = self._month()
        ways = {name: partial(month.replay_log, name) for name in logs.FORMS}
        return paired({"CSV": month.replay} | ways, self.rounds)

    def backlog(self) -> Figures:
        figures = {}
        for cells in (_REGION, _NATION):
            month = self._month(cells=cells)
            with topics.filled_topic(month.workload) as topic:
                ours = {"oncewatch": partial(month.backlog, topic)}
                contenders = ours | month.peers(["CEP"], topic)
                figures[f"{cells:,} locations"] = paired(contenders, self.rounds)
        return figures

    def avro(self) -> Figures:
        month = self._month()
        with topics.running_broker(self.work) as broker, registry({1: ALARM}) as server:
            plain, framed = (topics.fill(broker, month.workload, own) for own in (False, True))
            with_registry = partial(month.backlog, framed, ["--schema-registry", server.url])
            return paired(
                {"JSON": partial(month.backlog, plain), "Avro": with_registry}, self.rounds
            )

    def sql(self) -> Figures:
        month = self._month()
        return paired({"oncewatch": month.replay} | month.peers(["MATCH_RECOGNIZE"]), self.rounds)

    def storm(self) -> Figures:
        """CEP finishes only a short storm, so that is where the counts are compared."""
        figures = {}
        for events in (300, self._events):
            storm = Contest(workload.storm(self.work, events), self.limit_s)
            # One location is one key, which a second subtask cannot help with.
            contenders = {"oncewatch": storm.replay} | storm.peers(["CEP"], parallelisms=[1])
            figures[f"{events:,} events"] = paired(contenders, self.rounds)
        return figures | {"occmap bytes": counters.storm_state_bytes([100, 10_000, 1_000_000])}

    def microwave(self) -> Figures:
        repeated = workload.microwave(self.work, self.data / "Alarm.csv", self._events)
        real = Contest(repeated, self.limit_s)
        return paired({"oncewatch": real.replay} | real.peers(["CEP"]), self.rounds)

    def growth(self) -> Figures:
        contests = {
            "2,000 locations": self._month(cells=_REGION),
            "2,000,000 locations": self._month(cells=2_000_000),
            "200,000 locations": self._month(),
            "ten months at 200,000": self._month(months=10),
        }
        return paired({name: contest.replay for name, contest in contests.items()}, self.rounds)

    def cliffs(self) -> Figures:
        month = self._month().workload
        same_events = {
            "plain": month.having(),
            "distinct": month.having(frequency="distinct"),
            "unless": month.having(unless=["a45"]),
            "incidents and an inventory": month,
        }
        other_events = {
            "two columns": self._month(sites=True).workload.having(by=["site", "cell"]),
            "500 rules": self._month(rules=500).workload.having(),
            "500 rules on 45 alarms": self._month(rules=500, named_types=45).workload.having(),
            "half at one location": self._month(busiest=0.5).workload.having(),
        }
        contests = {n: Contest(w, self.limit_s) for n, w in (same_events | other_events).items()}
        replays = paired({name: contest.replay for name, contest in contests.items()}, self.rounds)
        # A replay of one slice never reads its state, so the backends are compared in a backlog.
        with topics.filled_topic(month) as topic:
            backlogs = {name: partial(contests[name].backlog, topic) for name in same_events}
            backlogs["RocksDB"] = partial(backlogs["plain"], ["--state-backend", "rocksdb"])
            return {"replay": replays, "backlog": paired(backlogs, self.rounds)}

    def maintenance(self) -> Figures:
        month = self._month()
        flags = ["--maintenance", str(workload.planned_work(month.workload, 10_000))]
        replays = {"without": partial(month.replay), "10,000 windows": partial(month.replay, flags)}
        figures = {"replay": paired(replays, self.rounds)}
        with topics.filled_topic(month.workload) as topic:
            backlog = partial(month.backlog, topic)
            backlogs = {"without": backlog, "10,000 windows": partial(backlog, flags)}
            return figures | {"backlog": paired(backlogs, self.rounds)}

    def causes(self) -> Figures:
        return causes.month(self._month().workload, round(100_000 * self.scale), self.rounds)

    def outage(self) -> Figures:
        with topics.running_broker(self.work) as broker:
            return causes.outage(self.work / "outage", broker, round(_NATION * self.scale))

    def page(self) -> Figures:
        return page.crowded_page(self.work / "page", _NATION, 10_000)

    def paging(self) -> Figures:
        with topics.running_broker(self.work) as broker:
            return paging.storm(self.work / "paging", broker, round(50_000 * self.scale))

    def folder(self) -> Figures:
        sizes = 0, round(100_000 * self.scale)
        return {f"{size:,} files": folder.at_rest(self.work / "folder", size) for size in sizes}

    def dividing(self) -> Figures:
        month = self._month()
        with topics.running_broker(self.work) as broker:
            topic = topics.fill(broker, month.workload, partitions=4)
            return {f"{n} TaskManagers": dividing.divided(month, topic, n) for n in (1, 2, 4)}

    def quiet(self) -> Figures:
        with topics.running_broker(self.work) as broker:
            return {
                f"parallelism {n}": quiet.at_rest(self.work / "quiet", broker, n)
                for n in (1, 4, 16)
            }

    def latency(self) -> Figures:
        feed, flags = live.Feed(1000, _NATION, 60), ["--max-delay", "0s", "--delivery"]
        with topics.running_broker(self.work) as broker:
            modes = "at-least-once", "exactly-once"
            return {mode: live.watch(self.work, broker, feed, [*flags, mode]) for mode in modes}

    def sustained(self) -> Figures:
        feed = live.Feed(30_000, _NATION, round(600 * self.scale), wrong=_NATION // 100)
        with topics.running_broker(self.work) as broker:
            return live.watch(self.work, broker, feed, ["--max-delay", "2s"])

    def backtest(self) -> Figures:
        figures = {}
        for name, months in (("the month", 1), ("ten months", 10)):
            month = self._month(months=months)
            contenders = month.peers(["ClickHouse"], parallelisms=[2]) | {
                "backtest": month.backtest
            }
            if months == 1:
                shares = ",".join(f"{tenths / 10}%" for tenths in range(10, 60, 5))
                contenders["--vary"] = partial(month.backtest, ["--vary", f"r0.more_than={shares}"])
            figures[name] = paired(contenders, self.rounds)
        if (source := self.data / "Alarm.csv").exists():
            size = len(workload.read_microwave(source))
            real = Contest(workload.microwave(self.work, source, size), self.limit_s)
            figures["microwave"] = paired(
                {"backtest": real.backtest, "run": real.replay}, self.rounds
            )
        return figures

    def own_job(self) -> Figures:
        month = self._month()
        month.replay()
        figures = {}
        small = {"in a heap of 1 GiB": partial(month.own_job, "table", java_options="-Xmx1g")}
        for form, others in (("table", small | month.peers(["CEP"])), ("dicts", {})):
            contenders: dict[str, Callable[[], Run]] = {
                "the source alone": partial(month.own_job, form, is_alone=True),
                "count_episodes": partial(month.own_job, form),
            }
            figures[form] = paired(contenders | others, self.rounds)
        return figures

    def counters(self) -> Figures:
        return counters.counters()

    def mining(self) -> Figures:
        return mining.on_planted_logs() | mining.mining(self.work, self.data)

    def predicting(self) -> Figures:
        return predicting.on_generated_logs()

    def workbench(self) -> Figures:
        month = self._month()
        month.replay()
        return workbench.workbench(month.workload) | {"report": report.report(month.out)}

    @property
    def _events(self) -> int:
        return round(workload.MONTH_EVENTS * self.scale)

    def _month(self, cells: int = _NATION, **shape: Any) -> Contest:
        return Contest(workload.month(self.work, self._events, cells=cells, **shape), self.limit_s)
