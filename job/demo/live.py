"""`oncewatch demo --live`: a real job follows a log that a thread keeps writing."""

import os
import shutil
import socket
import sys
import threading
import time
import webbrowser
from contextlib import suppress
from importlib.resources import files
from itertools import count
from pathlib import Path

from oncewatch.job import results
from oncewatch.job.demo.province import Province
from oncewatch.job.demo.storms import ROUND_MS, round_of
from oncewatch.job.live.run import monitor
from oncewatch.job.live.state.locks import held_by_command
from oncewatch.job.settings import Settings
from oncewatch.job.status.files import StatusFiles
from oncewatch.job.status.server import LOOPBACK, PORT
from oncewatch.job.terminal import say
from oncewatch.operators.records import iso
from oncewatch.rules.errors import UsageError

_LOG = "demo-alarms.csv"


def live_demo(folder: Path, port: int | None) -> None:
    _clear(folder)
    province, rules, state = Province(), folder / "rules.yaml", folder / "state"
    province.write_inventory(inventory := folder / "inventory.csv")
    rules.write_bytes((files("oncewatch.job.demo") / "live.yaml").read_bytes())
    (log := folder / _LOG).write_text("time,alarm,severity,cell,node\n")
    province.write_topology(topology := folder / "topology.csv")
    port = port or _free_port()
    say(f"Starting a live job in {folder}. Every 40 s a storm hits, and a hub dies.")
    say(f"Meanwhile, try `oncewatch status {state}`, or edit {rules}")
    threading.Thread(target=_feed, args=(province, log, state, port), daemon=True).start()
    monitor(
        Settings(
            str(rules),
            (str(log),),
            folder / "results",
            inventory,
            follow=True,
            watch=True,
            state=state,
            max_delay=500,
            page_port=port,
            topology=topology,
        )
    )


def _clear(folder: Path) -> None:
    """Remove what an earlier demo left, unless that still runs."""
    results.make_folder(folder)
    if any(folder.iterdir()) and not (folder / _LOG).exists():
        raise UsageError(f"{folder} holds files that are not the demo's; choose another --out")
    if (folder / "state").exists():
        with held_by_command(folder / "state", None, 5):
            for name in ("results", "state"):
                shutil.rmtree(folder / name, ignore_errors=True)


def _free_port() -> int:
    with suppress(OSError), socket.create_server((LOOPBACK, PORT)):
        return PORT
    with socket.create_server((LOOPBACK, 0)) as server:
        return int(server.getsockname()[1])


def _feed(province: Province, log: Path, state: Path, port: int) -> None:
    status = StatusFiles(state, {})
    while not status.job():
        time.sleep(0.1)
    if sys.stdout.isatty() and {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        webbrowser.open(f"http://{LOOPBACK}:{port}")
    start_ms = time.time_ns() // 1_000_000
    with log.open("a", buffering=1) as file:
        for number in count():
            for at_ms, *cells in round_of(province.sites, number):
                due_ms = start_ms + number * ROUND_MS + at_ms
                time.sleep(max(0, due_ms / 1000 - time.time()))
                file.write(",".join([iso(due_ms), *cells]) + "\n")
