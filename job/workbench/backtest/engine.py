"""Reading files, and replaying them under several rulebooks in threads of this process."""

import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from oncewatch.job.inputs import find_files, own_files
from oncewatch.job.plan import Plan
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.reading.intake import Intake
from oncewatch.job.replay.runs import Runs
from oncewatch.job.runtime.scratch import scratch_folder
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import Meter
from oncewatch.job.workbench.backtest.steps import Followed, StepCounter
from oncewatch.job.workbench.backtest.tally import Tally
from oncewatch.job.workbench.replaying import Replay
from oncewatch.operators.counting.frequencies import FrequencyUpdates
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule

_MAX_THREADS = 4


class Backtest:
    """Reads the input and counts it, as it is made. With `keeps`, it holds every occurrence."""

    def __init__(
        self, settings: Settings, plans: Sequence[Plan], progress: Meter, keeps: bool = False
    ) -> None:
        if settings.topics:
            raise UsageError("this command reads files; save the topic's messages to one first")
        self._replay = replay = Replay(plans)
        self.results, self.intake, self.tally = replay.results, Intake(), Tally(keeps)
        paths = find_files(settings.paths, own_files(settings))
        decoder = Decoder(replay.locator, remembers=True)
        self.reader = FileReader(paths, settings.reading, replay.locator, decoder)
        threads = min(_MAX_THREADS, os.cpu_count() or 1)
        self._steps = [StepCounter(replay.book.rules) for _ in range(threads)]
        with tempfile.TemporaryDirectory(dir=scratch_folder()) as folder:
            runs = Runs(Path(folder))
            for decoded in self.intake.read(self.reader, progress):
                runs.add(decoded.batch)
            self._count(runs, progress, settings)

    def followed(self, rule: Rule) -> list[Followed]:
        """Return how often each step of a counted rule was followed by the next."""
        by_step = zip(*(steps.of(rule) for steps in self._steps), strict=True)
        return [Followed.join(parts) for parts in by_step]

    def _count(self, runs: Runs, progress: Meter, settings: Settings) -> None:
        assert self.intake.last is not None
        ends, observers = runs.close(), [steps.observe for steps in self._steps]
        with ThreadPoolExecutor(len(observers)) as pool:
            self._replay.start(self.intake.last, settings.max_pending, observers, pool.map)
            for number, (end, batch) in enumerate(zip(ends, runs.slices(ends), strict=True)):
                progress.update("Counting", number / len(ends))
                for steps in self._steps:
                    steps.begin_slice(end + 1)
                for result in self._replay.count(batch, end):
                    if isinstance(result, FrequencyUpdates):
                        self.tally.add(result)
                if settings.reading.has_ids:
                    self.intake.duplicates += batch.count_duplicates()
