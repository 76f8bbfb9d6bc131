"""Seeded inputs for the benchmarks."""

import csv
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

MONTH_EVENTS = 8_821_220
SHARE = {"per": "district", "more_than": "5%", "over": "1h"}
_START_MS = 1_398_902_400_000
_MONTH_MS = 31 * 86_400_000
_UNNAMED_TYPES = 207
_CELLS_PER_DISTRICT = 100
_CELLS_PER_SITE = 4
_PLANTED_SHARE = 0.25
_BARE = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Workload:
    """Times are epoch milliseconds in rising order, and never tie at a location.

    Flink CEP takes tied events in their order of arrival, so ties would make counts differ.
    """

    folder: Path
    sequences: Sequence[Sequence[str]]
    within_ms: int
    keys: dict[str, Any] = field(default_factory=dict)
    """What else every rule has."""
    cells: int = 0
    """So many are in the inventory, which is given only if there is an incident."""
    own_keys: Sequence[dict[str, Any]] = ()
    """What each rule has beside those, or instead."""

    @property
    def patterns(self) -> list[str]:
        """The rules as the peers take them; see CepJob.java."""
        patterns = [",".join(sequence) for sequence in self.sequences]
        for number, keys in enumerate(self.own_keys):
            if "not_followed_by" in keys:
                patterns[number] = f"!{patterns[number]}"
        return patterns

    @property
    def alarms(self) -> Path:
        return self.folder / "alarms.csv"

    def having(self, **keys: Any) -> "Workload":
        return replace(self, keys=keys)

    def flags(self) -> list[str]:
        """Write the rules and the inventory, and return the flags that name them."""
        self.folder.mkdir(parents=True, exist_ok=True)
        rules, inventory = self.folder / "rules.yaml", self.folder / "inventory.csv"
        shared = {"within": f"{self.within_ms}ms", "by": "cell"} | self.keys
        listed = [{"name": f"r{n}", "sequence": s} | shared for n, s in enumerate(self.sequences)]
        for rule, keys in zip(listed, self.own_keys, strict=False):
            rule.update(keys)
        rules.write_text(json.dumps({"version": 1, "rules": listed}))
        if not (self.cells and "incident" in self.keys):
            return ["--rules", str(rules)]
        if not inventory.exists():
            rows = (f"d{cell // _CELLS_PER_DISTRICT},c{cell}\n" for cell in range(self.cells))
            inventory.write_text("district,cell\n" + "".join(rows))
        return ["--rules", str(rules), "--inventory", str(inventory)]

    def write_alarms(
        self, blocks: Iterator[tuple[Numbers, Numbers, Numbers]], sites: bool = False
    ) -> None:
        """Write blocks of (times, alarm numbers, cell numbers), unless an earlier run did."""
        if self.alarms.exists():
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.alarms.with_suffix(".tmp")
        with draft.open("wb") as file:
            file.write(b"time,alarm,cell" + b",site" * sites + b"\n")
            for times, alarms, cells in blocks:
                columns = {"time": times, "alarm": named("a", alarms), "cell": named("c", cells)}
                if sites:
                    columns["cell"] = named("c", cells % _CELLS_PER_SITE)
                    columns["site"] = named("s", cells // _CELLS_PER_SITE)
                pyarrow.csv.write_csv(pa.table(columns), file, _BARE)
        draft.rename(self.alarms)


def named(prefix: str, numbers: Numbers) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def _in_order(times: Numbers, alarms: Numbers, cells: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Sort by time, and move each tied event on by a millisecond."""
    order, steps = times.argsort(kind="stable"), np.arange(len(times))
    return np.maximum.accumulate(times[order] - steps) + steps, alarms[order], cells[order]


def month(
    root: Path,
    events: int = MONTH_EVENTS,
    months: int = 1,
    cells: int = 2000,
    rules: int = 15,
    named_types: int | None = None,
    busiest: float = 0,
    sites: bool = False,
) -> Workload:
    """Three-step rules within 3 minutes, which name a third of the events.

    A quarter of those events are planted as occurrences, and the rest are noise. Each rule has
    three alarm types to itself, unless all must share `named_types`. The `busiest` share of the
    events is moved to one cell. With `sites`, a cell's name is its own only within its site.
    """
    random = np.random.default_rng(2014)
    types = named_types or 3 * rules
    steps = np.arange(3 * rules).reshape(rules, 3)
    if named_types:
        steps = np.array([random.choice(types, 3, replace=False) for _ in range(rules)])
    folder = root / f"month-{events}x{months}-{cells}-{rules}-{types}-{busiest}-{sites:d}"
    sequences = [[f"a{alarm}" for alarm in row] for row in steps]
    workload = Workload(folder, sequences, 180_000, {"incident": SHARE}, cells)

    def any_cells(size: int) -> Numbers:
        chosen = random.integers(0, cells, size)
        return chosen * (random.random(size) >= busiest) if busiest else chosen

    def one_month(start: int) -> tuple[Numbers, Numbers, Numbers]:
        planted = int(events / 3 * _PLANTED_SHARE / 3)
        noise, others = events // 3 - 3 * planted, events - events // 3
        gaps = random.integers(1000, 60_000, (planted, 3)).cumsum(axis=1)
        starts = random.integers(0, _MONTH_MS - 200_000, (planted, 1))
        times = [(starts + gaps).ravel(), random.integers(0, _MONTH_MS - 1000, noise + others)]
        alarms = [
            steps[random.integers(0, rules, planted)].ravel(),
            random.integers(0, types, noise),
            random.integers(types, types + _UNNAMED_TYPES, others),
        ]
        places = [any_cells(planted).repeat(3), any_cells(noise + others)]
        return _in_order(
            start + np.concatenate(times), np.concatenate(alarms), np.concatenate(places)
        )

    workload.write_alarms((one_month(_START_MS + n * _MONTH_MS) for n in range(months)), sites)
    return workload


def with_selectors(plain: Workload) -> Workload:
    """The same events with severities, and rules that take only the major and critical ones.

    One event in ten is minor. Of those that rules name, two in five are cleared within ten
    minutes, and as many of the others are left out. A third of the rules have an `until`. A third
    ask for any of their alarms with no clear after it, which is an absence that CEP can express.
    """
    where, own_keys = {"where": {"severity": ["major", "critical"]}}, list[dict[str, Any]]()
    for number, steps in enumerate(plain.sequences):
        absence = {
            "sequence": [{"alarm": steps}],
            "not_followed_by": {"cleared": steps, "for": f"{plain.within_ms}ms"},
            "frequency": "distinct",
        }
        until = {"incident": SHARE | {"until": [{"cleared": steps[-1]}]}}
        kinds: list[dict[str, Any]] = [{}, absence, until]
        own_keys.append(where | kinds[number % 3])
    folder = plain.folder.with_name(f"{plain.folder.name}-selectors")
    workload = replace(plain, folder=folder, own_keys=own_keys)
    if workload.alarms.exists():
        return workload

    random, table = np.random.default_rng(2014), pyarrow.csv.read_csv(plain.alarms)
    is_named = pc.is_in(table["alarm"], pa.array(np.ravel(plain.sequences))).to_numpy()
    cleared = np.flatnonzero(is_named & (random.random(len(table)) < 0.4))
    left_out = random.choice(np.flatnonzero(~is_named)[:-1], len(cleared), replace=False)
    rows = np.append(np.delete(np.arange(len(table)), left_out), cleared)
    times, severities = (
        table["time"].to_numpy()[rows],
        random.choice(3, len(rows), p=[0.1, 0.6, 0.3]),
    )
    times[len(rows) - len(cleared) :] += random.integers(1000, 600_000, len(cleared))
    severities[len(rows) - len(cleared) :] = 3
    # CEP passes every deadline when its input ends, so the last event comes after them all.
    times[rows == np.flatnonzero(~is_named)[-1]] += 3_600_000
    times, rows, severities = _in_order(times, rows, severities)
    names = pa.array(["minor", "major", "critical", "cleared"]).take(severities)
    table = table.take(rows).set_column(0, "time", pa.array(times)).append_column("severity", names)
    folder.mkdir(exist_ok=True)
    with (draft := workload.alarms.with_suffix(".tmp")).open("wb") as file:
        file.write(b"time,alarm,cell,severity\n")
        pyarrow.csv.write_csv(table, file, _BARE)
    draft.rename(workload.alarms)
    return workload


def storm(root: Path, events: int) -> Workload:
    """One location, 100 alarms a second: a middle step in each 100, a last in each 10,000."""
    workload = Workload(root / f"storm-{events}", [["a0", "a1", "a2"]], 180_000)
    index = np.arange(events)
    alarms = np.where((events - index) % 10_000 == 1, 2, (index % 100 == 50).astype(np.int64))
    workload.write_alarms(iter([(_START_MS + 10 * index, alarms, 0 * index)]))
    return workload


def read_microwave(source: Path) -> Numbers:
    """Return a row of (second, alarm number, device number) for each alarm of the real log."""
    with source.open() as file:
        rows = [(r["start_timestamp"], r["alarm_id"], r["device_id"]) for r in csv.DictReader(file)]
    return np.array(rows, np.int64)


def microwave(root: Path, source: Path, events: int = MONTH_EVENTS) -> Workload:
    """The real log, end to end until it is `events` long, with three rules that it matches."""
    sequences = [["a0", "a1", "a15"], ["a3", "a10", "a4"], ["a0", "a9"]]
    workload = Workload(root / f"microwave-{events}", sequences, 300_000)
    seconds, alarms, devices = read_microwave(source).T
    times, alarms, devices = _in_order(_START_MS + 1000 * seconds, alarms, devices)
    span = times[-1] - times[0] + 3_600_000
    workload.write_alarms(
        (times[: events - done] + n * span, alarms[: events - done], devices[: events - done])
        for n, done in enumerate(range(0, events, len(times)))
    )
    return workload


def planned_work(month: Workload, size: int) -> Path:
    """Write windows of up to eight hours: most for a cell, and one in five for a whole district."""
    pick, path = np.random.default_rng(7), month.folder / "maintenance.csv"
    starts = _START_MS + pick.integers(0, _MONTH_MS, size)
    ends, cells = (
        starts + pick.integers(1, 9, size) * 3_600_000,
        pick.integers(0, month.cells, size),
    )
    places = (f",c{c}" if n % 5 else f"d{c // _CELLS_PER_DISTRICT}," for n, c in enumerate(cells))
    rows = (f"{start},{end},{at}\n" for start, end, at in zip(starts, ends, places, strict=True))
    path.write_text("start,end,district,cell\n" + "".join(rows))
    return path
