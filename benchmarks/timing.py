"""Running whole processes: their wall time, their peak memory, and ratios of paired runs."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import psutil

Figures = dict[str, Any]


class Run(NamedTuple):
    """One that `hit_limit` took at least `seconds`. Memory is resident, over all its processes."""

    seconds: float
    peak_mib: int = 0
    hit_limit: bool = False
    parallelism: int = 1
    checkpoints: int = 0


def run(
    command: Sequence[str],
    limit_s: float = 1800,
    until: Callable[[], bool] = lambda: False,
    env: Mapping[str, str] | None = None,
    output: Path | None = None,
) -> Run:
    """Run to the end, or to the limit, or until an endless job has done its work."""
    with tempfile.TemporaryFile("w+") as log, output.open("w") if output else log as printed:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=printed, stderr=log, env=env)
        try:
            while (status := _wait(process)) is None:
                peak = max(peak, resident_mib(process))
                if (seconds := time.perf_counter() - start) > limit_s or until():
                    return Run(min(seconds, limit_s), peak, seconds > limit_s)
            if status:
                log.seek(0)
                raise subprocess.SubprocessError(f"{command} failed:\n{log.read()[-4000:]}")
            return Run(time.perf_counter() - start, peak)
        finally:
            end(process)


def end(process: psutil.Process) -> None:
    members = _tree(process)
    for member in members:
        with suppress(psutil.Error):
            member.kill()
    psutil.wait_procs(members, timeout=5)


def resident_mib(process: psutil.Process) -> int:
    return sum(map(_resident, _tree(process))) >> 20


def cpu_seconds(process: psutil.Process) -> float:
    return sum(sum(member.cpu_times()[:2]) for member in _tree(process))


def _wait(process: psutil.Process) -> int | None:
    with suppress(psutil.TimeoutExpired):
        return process.wait(0.2)
    return None


def _tree(process: psutil.Process) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [process, *process.children(recursive=True)]
    return []


def _resident(process: psutil.Process) -> int:
    with suppress(psutil.Error):
        return int(process.memory_info().rss)
    return 0


def at_its_best(peer: Callable[[int], Run], parallelisms: Sequence[int]) -> Callable[[], Run]:
    """The first run tries each parallelism, and the later ones keep to the fastest."""
    left = list(parallelisms)

    def best() -> Run:
        fastest = min(peer(number)._replace(parallelism=number) for number in left)
        left[:] = [fastest.parallelism]
        return fastest

    return best


def paired(contenders: Mapping[str, Callable[[], Run]], rounds: int) -> Figures:
    """Run each in turn, `rounds` times. A ratio is its time over the first one's in that round.

    A contender that hits its limit is not run again, and the ratio is then a lower bound.
    """
    runs: dict[str, list[Run]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            done = runs[name]
            done.append(done[-1] if done and done[-1].hit_limit else contender())
            print(f"  {name}: {done[-1].seconds:.1f} s, {done[-1].peak_mib} MiB", flush=True)
    base = next(iter(runs.values()))
    return {
        name: {
            "seconds": [round(each.seconds, 2) for each in own],
            "ratio": round(
                median(a.seconds / b.seconds for a, b in zip(own, base, strict=True)), 2
            ),
            "peak_mib": max(each.peak_mib for each in own),
            "parallelism": own[-1].parallelism,
            "checkpoints": [each.checkpoints for each in own],
            "hit_limit": any(each.hit_limit for each in own),
        }
        for name, own in runs.items()
    }
