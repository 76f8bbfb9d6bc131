"""A replay from start to end: read, run the job, sum up."""

import json
import secrets
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from oncewatch.job import results
from oncewatch.job.legend import write_legend
from oncewatch.job.plan import Plan, own_files
from oncewatch.job.reading.containers import find_files
from oncewatch.job.reading.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.replay.intake import Intake
from oncewatch.job.replay.spool import Spool, SpoolWriter
from oncewatch.job.replay.summary import show_choices, show_summary, summarize
from oncewatch.job.runtime.jvm import REPLAY_OPTIONS, flink_errors, is_embedded, jvm
from oncewatch.job.settings import Remote, Settings, Topic
from oncewatch.job.terminal import meter, say
from oncewatch.rules.errors import UsageError


def replay(settings: Settings, plan: Plan) -> None:
    with ExitStack() as stack:
        out = settings.out
        if not isinstance(out, Path):
            # Results that go elsewhere are written to a scratch folder too, for the summary.
            out = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="oncewatch-")))
        paths = find_files(settings.paths, own_files(settings))
        if not settings.overwrite:
            results.refuse_earlier_results(out)
        results.make_folder(out)
        locator = plan.locator()
        reader = FileReader(paths, settings.reading, locator, Decoder(locator))
        intake = _count(settings, plan, reader, out)

        _refuse_overflow(out)
        warnings = [*plan.warnings(), *reader.warnings(), *intake.warnings(plan.rules)]
        summary = summarize(out, plan.rules, intake, reader.choices, warnings)
        results.write_json(out / results.SUMMARY, summary)
        show_choices(reader.choices)
        show_summary(summary, out)
        say(f"Results are in {settings.out}")


def _count(settings: Settings, plan: Plan, reader: FileReader, out: Path) -> Intake:
    """Read the input into a spool while Flink starts, then wait for the job."""
    log = out / results.LOG
    with (
        meter() as progress,
        ThreadPoolExecutor(1) as pool,
        tempfile.TemporaryDirectory(prefix=".spool-", dir=out) as folder,
        jvm(settings, log, REPLAY_OPTIONS) as connect,
        flink_errors(settings, log),
    ):
        spool = Spool(Path(folder).resolve())
        writer, intake = SpoolWriter(spool.folder), Intake()
        submitted = pool.submit(_submit, connect, settings, plan, spool, out)
        try:
            for decoded in intake.read(reader, progress):
                writer.add(decoded.batch, decoded.rejects + decoded.notices)
            progress.update("Starting Flink")
            result = submitted.result().get_job_execution_result()
            assert intake.last is not None
            results.clear_results(out)
            writer.finish(intake.last)
            write_legend(out, plan.rules, plan.inventory)
            if "id" in settings.reading.maps:
                batches = map(spool.batch, spool.contents.slices)
                intake.duplicates = sum(batch.count_duplicates() for batch in batches)
            while not result.done():
                written = sum(map(_size, (out / "frequencies").iterdir()))
                progress.update(f"Counting: {written >> 20:,} MiB of frequencies written")
                time.sleep(0.03)
            result.result()
        except (KeyboardInterrupt, UsageError):
            if not is_embedded(settings) and not submitted.exception():
                submitted.result().cancel()
            raise
    return intake


def _submit(
    connect: Callable[[], None], settings: Settings, plan: Plan, spool: Spool, out: Path
) -> Any:
    from oncewatch.job.replay.graph import replay_streams
    from oncewatch.job.runtime.environment import create_environment
    from oncewatch.job.runtime.sinks import write_files

    connect()
    env = create_environment(settings, {"restart-strategy.type": "none"})
    streams = replay_streams(env, spool, plan, settings)
    write_files(streams, out)
    if isinstance(settings.out, Topic):
        from oncewatch.job.kafka.client import Kafka
        from oncewatch.job.kafka.sink import write_topics

        write_topics(Kafka(env, settings, secrets.token_hex(6)), streams, settings.out)
    elif isinstance(settings.out, Remote):
        from oncewatch.job.runtime.filesystems import Url, load_file_systems, prepare_results

        load_file_systems(settings.flink)
        Url.of(settings.out).check(settings.flink)
        prepare_results(Url.of(settings.out), settings.overwrite)
        write_files(streams, settings.out, "remote")
    return env.execute_async("oncewatch replay")


def _size(path: Path) -> int:
    """Flink renames a part file as it commits it."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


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
