"""Causes in a national network: one large outage, live, and a month of small ones."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import yaml

from benchmarks.contenders import ONCEWATCH
from benchmarks.timing import Figures, Run, paired, run
from benchmarks.workload import Workload
from oncewatch.job.results import read_records
from tests.support.alertmanager import Alertmanager
from tests.support.causes import BEHIND, node_rule
from tests.support.kafka import Broker
from tests.support.runs import LiveJob, kill_tree, write_csv, write_rules

_REGIONS, _ROUTERS, _CELLS = 4, 50, 20
"""A core has so many regions, each with so many routers. A hub under those has so many cells."""
_WAIT_S, _DELAY_S = 30, 2


def links_of(nodes: int) -> Iterator[tuple[int, int]]:
    """Yield a tree under node 0, in which every tenth hub has a second router in its region."""
    first_hub = 1 + _REGIONS + _REGIONS * _ROUTERS
    hubs = (nodes - first_hub) // (_CELLS + 1) + 1
    yield from ((0, 1 + region) for region in range(_REGIONS))
    yield from ((1 + n % _REGIONS, 1 + _REGIONS + n) for n in range(_REGIONS * _ROUTERS))
    for hub in range(hubs):
        for step in (0, _REGIONS) if hub % 10 == 0 else (0,):
            yield 1 + _REGIONS + (hub + step) % (_REGIONS * _ROUTERS), first_hub + hub
    yield from (
        (first_hub + n % hubs, first_hub + hubs + n) for n in range(nodes - first_hub - hubs)
    )


def _write_topology(folder: Path, nodes: int) -> tuple[Path, dict[int, list[int]]]:
    after: dict[int, list[int]] = {}
    for upstream, downstream in (links := list(links_of(nodes))):
        after.setdefault(upstream, []).append(downstream)
    rows = ((f"c{upstream}", f"c{downstream}") for upstream, downstream in links)
    return write_csv(folder / "links.csv", "upstream,downstream", rows), after


def _behind(node: int, after: dict[int, list[int]]) -> list[int]:
    found = [node]
    for own in found:
        found += after.get(own, ())
    return list(dict.fromkeys(found))


def outage(folder: Path, broker: Broker, nodes: int) -> Figures:
    """A region's router dies, and a quarter of all nodes with it. Its own alarm comes last."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    topology, after = _write_topology(folder, nodes)
    rules = write_rules(folder / "rules.yaml", node_rule(caused_by=[BEHIND], wait=f"{_WAIT_S}s"))
    lost, topic = _behind(1, after)[::-1], broker.topic(2)
    with ExitStack() as stack:
        member = Alertmanager(folder / "alertmanager", group_wait="1s").start()
        stack.callback(member.close)
        flags = ["--rules", rules, "--topology", topology, "--max-delay", f"{_DELAY_S}s"]
        flags += [
            "--input",
            broker.url(topic),
            "--out",
            folder / "out",
            "--state",
            folder / "state",
        ]
        job = LiveJob(folder / "job.txt", *flags, "--alertmanager", member.url, interval="5s")
        stack.callback(kill_tree, job.process)
        job.started().wait(lambda: (folder / "state/last-checkpoint").exists())

        def send(severity: str) -> float:
            event = {"time": int(1000 * (began := time.time())), "alarm": "node down"}
            broker.send(topic, [event | {"host": f"c{n}", "severity": severity} for n in lost])
            return began

        began = send("critical")
        (alert,) = job.wait(member.firing, 600)
        figures = {"cut off": len(lost) - 1, "page s": round(time.time() - began, 1)}
        send("cleared")
        time.sleep(3 * _WAIT_S)
        pages = [r for r in read_records(folder / "out", "pages") if r["status"] == "paged"]
        resolved = sum(r["status"] == "resolved" for r in read_records(folder / "out", "incidents"))
        counts = {"pages": len(pages), "alerts": len(member.paged()), "resolved": resolved}
        return figures | counts | {"symptoms": alert["annotations"].get("symptoms")}


def month(plain: Workload, incidents: int, rounds: int) -> Figures:
    """Add outages of hubs and of single cells to the month, until they open so many incidents."""
    (folder := plain.folder.with_name(f"{plain.folder.name}-causes")).mkdir(exist_ok=True)
    topology, after = _write_topology(folder, plain.cells)
    times = pyarrow.csv.read_csv(plain.alarms)["time"].to_numpy()
    pick, rows = np.random.default_rng(19), list[tuple[int, str, str]]()
    hubs = [node for node in after if after[node][0] not in after]
    while len(rows) < 2 * incidents:
        node = (
            int(pick.choice(hubs))
            if pick.random() < 0.2
            else int(pick.integers(plain.cells // 2, plain.cells))
        )
        start = int(pick.integers(times[0], times[-1] - 4_000_000))
        end = start + int(pick.integers(60_000, 3_600_000))
        for own in _behind(node, after):
            down, up = (time + int(pick.integers(0, 20_000)) for time in (start, end))
            rows += [(down, "node down", f"c{own}"), (up, "node up", f"c{own}")]
    pyarrow.csv.write_csv(
        pa.table(list(zip(*rows, strict=True)), ["time", "alarm", "cell"]), folder / "outages.csv"
    )
    flags = plain.flags()
    rules = yaml.safe_load(Path(flags[flags.index("--rules") + 1]).read_text())["rules"]

    def replay(has_causes: bool) -> Run:
        causes = {"caused_by": [BEHIND]} if has_causes else {}
        own = write_rules(
            folder / "rules.yaml", *rules, node_rule(by="cell", until=["node up"], **causes)
        )
        more = ["--rules", own, "--input", plain.alarms, "--input", folder / "outages.csv"]
        more += ["--out", folder / "out", "--overwrite", *["--topology", topology] * has_causes]
        return run([*ONCEWATCH, "run", *flags, *map(str, more)])

    figures = paired(
        {"without": lambda: replay(False), "with causes": lambda: replay(True)}, rounds
    )
    opened = (r for r in read_records(folder / "out", "incidents") if r["status"] == "opened")
    pages = (r for r in read_records(folder / "out", "pages") if r["status"] == "paged")
    return figures | {"incidents": sum(1 for _ in opened), "pages": sum(1 for _ in pages)}
