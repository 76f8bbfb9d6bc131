"""Reading a replay's input into the spool while Flink starts, and then waiting for the job."""

import secrets
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

from oncewatch.job import results
from oncewatch.job.legend import write_legend
from oncewatch.job.plan import Plan, load_plan
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.reading.intake import Intake
from oncewatch.job.replay.runs import Runs
from oncewatch.job.replay.spool import Contents, Spool
from oncewatch.job.replay.tables import SpooledTable
from oncewatch.job.runtime.jvm import Jvm, is_embedded
from oncewatch.job.settings import TABLES, Remote, Settings, Topic
from oncewatch.job.terminal import meter
from oncewatch.operators.counting.locator import Locator
from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Rule


def count(
    settings: Settings, rules: list[Rule], paths: list[Path], out: Path, written: Path, flink: Jvm
) -> tuple[Plan, FileReader, Intake]:
    """Replay into `out`. Streams that were not asked for go to `written`, which leads to all."""
    with (
        meter() as progress,
        ThreadPoolExecutor(1) as pool,
        tempfile.TemporaryDirectory(prefix=".spool-", dir=out) as folder,
        closing(flink),
    ):
        spool = Spool(Path(folder).resolve())
        runs, intake = Runs(spool.folder), Intake()
        submitted = pool.submit(_submit, flink, settings, rules, spool, out, written)
        try:
            plan = load_plan(settings, rules)
            locator = plan.locator()
            reader = FileReader(paths, settings.reading, locator, Decoder(locator, remembers=True))
            for decoded in intake.read(reader, progress):
                runs.add(decoded.batch)
                spool.write_rejects(decoded.rejects + decoded.notices)
            for name in TABLES:
                if table := getattr(plan, name):
                    SpooledTable(spool, name).write(table)
            assert intake.last is not None
            contents = Contents(runs.close(), intake.last)
            writing = _write(runs, contents, spool, locator, intake, settings.reading.has_ids)
            progress.update("Starting Flink")
            while not submitted.done() and next(writing, None) is not None:
                pass
            result = submitted.result().get_job_execution_result()
            results.clear_results(out, settings.streams)
            spool.write("contents", contents)
            for share in writing:
                progress.update("Counting", share)
                if result.done():
                    result.result()
            write_legend(out, plan)
            if plan.has_pages and "pages" in settings.streams:
                results.make_folder(out / "pages")
            while not result.done():
                size = sum(map(_size, (written / "frequencies").glob("*")))
                progress.update(f"Counting: {size >> 20:,} MiB of frequencies written")
                time.sleep(0.03)
            intake.pending = _pending(result.result(), rules)
            intake.unknown_nodes = _unknown_nodes(result.result()) if plan.has_pages else 0
        except (KeyboardInterrupt, UsageError):
            if not is_embedded(settings) and not submitted.exception():
                submitted.result().cancel()
            raise
    return plan, reader, intake


def _write(
    runs: Runs, contents: Contents, spool: Spool, locator: Locator, intake: Intake, has_ids: bool
) -> Iterator[float]:
    """Write a piece at each step, and yield the share of the slices that is done."""
    for number, batch in enumerate(runs.slices(contents.ends)):
        for _ in spool.write_slice(number, batch, locator.alarms):
            yield number / len(contents.ends)
        intake.duplicates += batch.count_duplicates() if has_ids else 0


def _submit(
    flink: Jvm, settings: Settings, rules: list[Rule], spool: Spool, out: Path, written: Path
) -> Any:
    from oncewatch.job.replay.graph import replay_streams
    from oncewatch.job.runtime.environment import create_environment
    from oncewatch.job.runtime.sinks import write_files

    flink.connect()
    env = create_environment(settings, {"restart-strategy.type": "none"})
    streams = replay_streams(env, spool, rules, settings)
    write_files({n: own for n, own in streams.items() if n not in settings.streams}, written)
    streams = {name: own for name, own in streams.items() if name in settings.streams}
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


def _pending(result: Any, rules: list[Rule]) -> dict[str, int]:
    from oncewatch.operators.flink.outputs import pending_name

    names = [rule.name for rule in rules if rule.episode.not_followed_by]
    return {name: result.get_accumulator_result(pending_name(name)) for name in names}


def _unknown_nodes(result: Any) -> int:
    from oncewatch.operators.flink.outputs import UNKNOWN_NODES

    return int(result.get_accumulator_result(UNKNOWN_NODES))


def _size(path: Path) -> int:
    """Flink renames a part file as it commits it."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
