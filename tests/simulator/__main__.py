"""Play many schedules: python -m tests.simulator [HOW_MANY [FIRST_SEED]]."""

import sys
from collections import Counter
from multiprocessing import Pool

from tests.simulator.promises import broken_promises

if __name__ == "__main__":
    size, first = [*map(int, sys.argv[1:]), 100_000, 0][0], [*map(int, sys.argv[2:]), 0][0]
    seeds, broken, checks = range(first, first + size), Counter(), 0
    with Pool() as pool:
        for seed, (faults, made) in zip(seeds, pool.imap(broken_promises, seeds, 50), strict=True):
            checks += made
            broken.update({promise for promise, _ in faults})
            if (seed - first + 1) % 10_000 == 0:
                print(f"{seed - first + 1:,} played", flush=True)
            if faults and broken.total() <= 40:
                print(f"seed {seed}: {faults}", flush=True)
    print(f"{size:,} schedules, {checks:,} checks, broken: {dict(broken) or 'none'}")
    sys.exit(bool(broken))
