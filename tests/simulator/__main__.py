"""Play many schedules: python -m tests.simulator [HOW_MANY [FIRST_SEED]]."""

import sys
from collections import Counter
from multiprocessing import Pool

from tests.simulator.promises import broken_promises
from tests.simulator.schedule import HistorySchedule


def play(seed):
    """Every fourth seed is also played as a history."""
    faults, checks = broken_promises(seed)
    more = broken_promises(seed, HistorySchedule) if seed % 4 == 0 else ([], [])
    return faults + [(f"history: {name}", where) for name, where in more[0]], checks + more[1]


if __name__ == "__main__":
    size, first = [*map(int, sys.argv[1:]), 10_000, 0][0], [*map(int, sys.argv[2:]), 0][0]
    seeds, broken, checks, failed = range(first, first + size), Counter(), Counter(), 0
    with Pool() as pool:
        for seed, (faults, made) in zip(seeds, pool.imap(play, seeds, 10), strict=True):
            checks.update(made)
            broken.update({promise for promise, _ in faults})
            failed += bool(faults)
            if (seed - first + 1) % 1000 == 0:
                print(f"{seed - first + 1:,} played", flush=True)
            if faults and failed <= 40:
                print(f"seed {seed}: {faults}", flush=True)
    print(f"{size:,} schedules, with these checks: {dict(checks)}")
    print(f"{failed:,} failed, by promise: {dict(broken) or 'none'}")
    sys.exit(bool(failed))
