"""A replay from start to end: read, run the job, sum up."""

import json
import tempfile
from contextlib import ExitStack
from pathlib import Path

from oncewatch.job import results
from oncewatch.job.inputs import find_files, own_files
from oncewatch.job.runtime.jvm import REPLAY_OPTIONS, flink_errors, jvm
from oncewatch.job.runtime.scratch import scratch_folder
from oncewatch.job.settings import Settings
from oncewatch.job.terminal import say
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import refuse_shares
from oncewatch.rules.parsing.loader import load_rules


def replay(settings: Settings) -> None:
    rules = load_rules(settings.rules)
    if not settings.inventory:
        refuse_shares(rules)
    with ExitStack() as stack:
        out = settings.out
        if not isinstance(out, Path):
            # Results that go elsewhere are written to a scratch folder too, for the summary.
            out = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=scratch_folder())))
        paths = find_files(settings.paths, own_files(settings))
        if not settings.overwrite:
            results.refuse_earlier_results(out)
        results.make_folder(out)
        log, written = out / results.LOG, _all_streams(out, settings, stack)
        with jvm(settings, log, REPLAY_OPTIONS) as flink, flink_errors(settings, log):
            # Java starts while these load.
            from oncewatch.job.reading.intake import show_choices
            from oncewatch.job.replay.counting import count
            from oncewatch.job.replay.summary import show_summary, summarize

            plan, reader, intake = count(settings, rules, paths, out, written, flink)

        _refuse_overflow(written)
        warnings = [*plan.warnings(), *reader.warnings(), *intake.warnings(plan.rules)]
        summary = summarize(written, plan.rules, intake, reader.choices, warnings)
        results.write_json(out / results.SUMMARY, summary)
        show_choices(reader.choices)
        show_summary(summary, written)
        say(f"Results are in {settings.out}")


def _all_streams(out: Path, settings: Settings, stack: ExitStack) -> Path:
    """Return a folder that will have every stream. The summary needs those not asked for, too."""
    if out != settings.out or settings.streams == results.STREAMS:
        return out
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".streams-", dir=out)))
    for stream in settings.streams:
        (folder / stream).symlink_to((out / stream).absolute())
    return folder


def _refuse_overflow(out: Path) -> None:
    """A live job goes on past an overflow. A replay promises exact counts, so it fails."""
    for path in results.part_files(out, "rejects"):
        with path.open("rb") as file:
            for line in file:
                if line.startswith(b'{"reason": "overflow"'):
                    reject = json.loads(line)
                    raise UsageError(
                        f"the counts are incomplete: at {reject['record']}, {reject['detail']}"
                    )
