"""A workload's events as the lines of a log."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.workload import Workload, named
from oncewatch.rules.network.keys import buffers

_SYSLOG = ["--preset", "syslog", "--map", "cell=host", "--year", "2014"]
FORMS = {
    "syslog": _SYSLOG,
    "syslog with --extract": [*_SYSLOG, "--extract", r"message=raised: (?P<alarm>\w+)"],
    "--extract": ["--extract", r"line=(?P<time>\S+ \S+) (?P<cell>\S+) .*raised: (?P<alarm>\w+)"],
}


def written(workload: Workload, form: str) -> tuple[Path, list[str]]:
    """Return the log, whose lines have about 110 bytes, and the flags that read it."""
    path = workload.folder / f"{list(FORMS).index(form)}.log"
    if not path.exists():
        with (draft := path.with_suffix(".tmp")).open("wb") as file:
            for batch in pyarrow.csv.open_csv(workload.alarms):
                file.write(buffers(_lines(batch, form))[1].data)
        draft.rename(path)
    return path, FORMS[form]


def _lines(batch: pa.RecordBatch, form: str) -> pa.Array:
    random, alarms = np.random.default_rng(batch["time"][0].as_py()), batch["alarm"]
    layout = "%Y-%m-%d %H:%M:%S" if form == "--extract" else "%b %e %H:%M:%S"
    times = pc.strftime(batch["time"].cast(pa.timestamp("ms")), layout)
    process, port, peer = (named("", random.integers(1, n, len(batch))) for n in (9999, 48, 255))
    program = [alarms, "[", process, "]: "]
    if form != "syslog":
        program = ["alarmd[", process, "]: raised: ", alarms, " "]
    text = ["on interface GigabitEthernet0/", port, ", neighbor 10.20.0.", peer, " is affected\n"]
    return pc.binary_join_element_wise(times, " ", batch["cell"], " ", *program, *text, "")
