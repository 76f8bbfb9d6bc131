"""The commands that work without Flink, on a whole month."""

import json

from benchmarks.contenders import ONCEWATCH
from benchmarks.timing import Figures, run
from benchmarks.workload import Workload


def workbench(workload: Workload) -> Figures:
    flags, folder = workload.flags(), workload.folder
    steps, alarms = workload.sequences[0], ["--input", str(workload.alarms)]
    cells = {"cell": [f"c{cell}" for cell in range(6)]}
    events = [{"time": f"{n}s", "alarm": alarm, "location": cells} for n, alarm in enumerate(steps)]
    incident = {"rule": "r0", "group": {"district": "d0"}, "time": "2s"}
    case = {"name": "six cells", "events": events, "incidents": [incident]}
    tests = {"version": 1, "rules": flags[1], "inventory": flags[3], "cases": [case]}
    (folder / "cases.yaml").write_text(json.dumps(tests))
    mined = ["--by", "cell", "--within", "3m", "--out", str(folder / "mined.yaml")]
    commands = {
        "inspect": [str(workload.alarms)],
        "test": [str(folder / "cases.yaml")],
        "explain": [*flags, *alarms, "--rule", "r0", "--location", "cell=c7"],
        "mine": [*alarms, *mined, "--overwrite"],
    }
    runs = {name: run([*ONCEWATCH, name, *arguments]) for name, arguments in commands.items()}
    return {
        name: {"seconds": round(r.seconds, 1), "peak_mib": r.peak_mib} for name, r in runs.items()
    }
