"""A live job once Java runs: resume, submit, watch, and stop with a savepoint."""

import json
import shlex
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pyflink.datastream import StreamExecutionEnvironment

from oncewatch.job import results
from oncewatch.job.legend import legend_of
from oncewatch.job.live.changes.function import Watch
from oncewatch.job.live.changes.watcher import digests_of, watched_paths
from oncewatch.job.live.control import Supervisor, confirm_start
from oncewatch.job.live.fit import check_files, check_topics
from oncewatch.job.live.graph import build_live_job
from oncewatch.job.live.options import checked_against_flink, is_highly_available, live_options
from oncewatch.job.live.state.folder import FOLDER_OPTIONS, StateFolder, folder_option
from oncewatch.job.live.state.locks import held_by_command, in_use
from oncewatch.job.live.state.snapshots import Snapshot
from oncewatch.job.plan import Plan, load_plan
from oncewatch.job.runtime.cluster import is_running
from oncewatch.job.runtime.environment import application_job, create_environment
from oncewatch.job.runtime.errors import RunError
from oncewatch.job.runtime.filesystems import Url, load_file_systems, prepare_results
from oncewatch.job.runtime.jvm import (
    LAUNCHED_BY_FLINK,
    is_embedded,
)
from oncewatch.job.runtime.scratch import scratch_folder
from oncewatch.job.settings import Remote, Settings
from oncewatch.job.status.files import JOB, STATUS_LEGEND, StatusFiles, loaded_rules
from oncewatch.job.status.manifest import Manifest
from oncewatch.job.terminal import note, say, warn
from oncewatch.operators.batches.envelopes import Revision
from oncewatch.operators.batches.events import digest
from oncewatch.rules.changes import UNCHANGED, effects
from oncewatch.rules.errors import UsageError

# After a JobManager has failed, its tasks run on until they miss its heartbeat.
_FAILOVER_S = 180
_RETRY_S = 5


class _Built(NamedTuple):
    """A job that is ready to be submitted. `folder` is its `state`, or else any scratch folder."""

    env: StreamExecutionEnvironment
    settings: Settings
    manifest: Manifest
    state: StateFolder | None
    folder: StateFolder | None
    snapshot: Snapshot | None


def launch(settings: Settings, log: Path, stack: ExitStack) -> None:
    env, settings, manifest, state, folder, snapshot = _build_patiently(settings, stack)
    job = env.execute_async("oncewatch")
    job_id = str(job.get_job_id())
    if state:
        state.record(replace(manifest, job=job_id), snapshot)
    if settings.cluster:
        confirm_start(job, settings)
    if folder is None or not is_embedded(settings):
        say(f"Submitted job {job_id}. To stop it with a savepoint:")
        target = shlex.quote(state.savepoints.url) if state else "DIR"
        say(f"flink stop --savepointPath {target} {job_id}")
        return
    supervisor = Supervisor(job, settings, log, snapshot)
    supervisor.watch()
    savepoint = supervisor.stop(folder.savepoints)
    if state:
        say(f"Stopped with the savepoint {savepoint}")


def _build_patiently(settings: Settings, stack: ExitStack) -> _Built:
    """In application mode, wait for a broker. With high availability, wait out any mistake too.

    This runs again at each failover, and Flink deletes the data of an application that fails.
    """
    patient: tuple[type[Exception], ...] = ()
    if application_job() is not None:
        patient = (RunError, UsageError) if is_highly_available(settings) else (RunError,)
    said = ""
    while True:
        try:
            with ExitStack() as attempt:
                built = _build(settings, attempt)
                stack.push(attempt.pop_all())
                return built
        except patient as error:
            if str(error) != said:
                warn(f"waiting to start, and trying every {_RETRY_S} s: {(said := str(error))}")
            time.sleep(_RETRY_S)


def _build(settings: Settings, stack: ExitStack) -> _Built:
    settings = checked_against_flink(settings)
    if settings.cluster and not (settings.state or folder_option("checkpoints", settings.flink)):
        raise UsageError(
            "a live job on a cluster needs --state, on a folder that all its machines share"
        )
    # A file that changes between these two steps is then seen to differ, and is loaded again.
    paths = watched_paths(settings) if settings.watch else {}
    digests, plan = digests_of(paths), load_plan(settings)
    if settings.watch and not paths:
        warn("--watch has no file to watch, since a pack cannot change")
    for warning in plan.warnings():
        warn(warning)
    if settings.flink or settings.uses_remote_files:
        load_file_systems(settings.flink)
    manifest = Manifest.of(settings, plan.rules)
    state = _claim_state(settings, manifest, stack)
    check_topics(settings, plan)
    snapshot = _resume(state, settings, manifest, plan) if state else None
    fresh = snapshot is None and not LAUNCHED_BY_FLINK
    if fresh:
        check_files(settings, plan)
    _prepare_out(settings, fresh)

    folder = state
    if state is None and is_embedded(settings):
        warn("without --state, the next run starts from nothing")
        folder = StateFolder(Url.of(scratch_folder() / "snapshots"), {})
    taken = {key for keys in FOLDER_OPTIONS.values() for key in keys} if folder else ()
    others = {key: value for key, value in settings.flink.items() if key not in taken}
    options = live_options(settings, folder, snapshot)
    env = create_environment(replace(settings, flink=others), options)
    settings = replace(settings, page_url=_serve_page(settings, folder, stack))
    legends = _write_legends(plan, settings, folder)
    watch = Watch(paths, digests, Revision.of(plan), legends) if paths else None
    had_pages = bool(snapshot and state and state.manifest and state.manifest.has_pages)
    build_live_job(env, plan, settings, state, folder, watch, had_pages)
    has_stops = "stops" not in settings.streams and (
        bool(watch) or any(r.until for r in plan.rules)
    )
    has_stops |= bool(snapshot and state and state.manifest and state.manifest.has_stops)
    has_pages = had_pages or plan.has_pages or bool(watch)
    manifest = replace(manifest, has_pages=has_pages, has_stops=has_stops)
    return _Built(env, settings, manifest, state, folder, snapshot)


def _claim_state(settings: Settings, manifest: Manifest, stack: ExitStack) -> StateFolder | None:
    """Without --state, a folder for checkpoints in Flink's options holds one for each job."""
    if settings.state:
        root = Url.of(settings.state)
    elif shared := folder_option("checkpoints", settings.flink):
        ends = repr([manifest.inputs[0], settings.paths[:1], str(settings.out)])
        root = Url.of(shared) / f"oncewatch-{digest(ends) % (1 << 48):012x}"
    else:
        return None
    root.check(settings.flink)
    own_job = application_job()
    if root.local:
        patience_s = 5 if own_job is None else _FAILOVER_S
        stack.enter_context(held_by_command(root.local, own_job, patience_s))
    state = StateFolder(root, settings.flink)
    if not root.local and own_job is None:
        state.refuse_if_written(settings.checkpoint_interval)
    if settings.cluster and state.manifest and is_running(settings.cluster, state.manifest.job):
        raise in_use(root)
    return state


def _resume(
    state: StateFolder, settings: Settings, manifest: Manifest, plan: Plan
) -> Snapshot | None:
    if "execution.state-recovery.path" in settings.flink or not (snapshot := state.choose()):
        return None
    if (before := state.manifest) and not before.can_become(manifest):
        raise UsageError(
            f"{state.root} belongs to a job from {', '.join(before.inputs)} to "
            f"{before.output}; keep those, or choose another --state"
        )
    state.prune()
    say(f"Resuming from {snapshot.folder}")
    job = None
    with suppress(ValueError):
        job = json.loads((state.root / JOB).read() or b"null")
    for effect in effects(rules, plan.rules) if (rules := loaded_rules(before, job)) else ():
        if effect.change != UNCHANGED:
            note(str(effect))
    return snapshot


def _prepare_out(settings: Settings, fresh: bool) -> None:
    out = settings.out
    fresh &= "execution.state-recovery.path" not in settings.flink
    if isinstance(out, Path):
        if fresh and not settings.overwrite:
            results.refuse_earlier_results(out)
        results.make_folder(out)
        if fresh:
            results.clear_results(out, settings.streams)
    elif isinstance(out, Remote):
        (url := Url.of(out)).check(settings.flink)
        if fresh:
            prepare_results(url, settings.overwrite)


def _write_legends(plan: Plan, settings: Settings, folder: StateFolder | None) -> list[str]:
    """Write one for the report and one for the live page, and return their URLs."""
    urls = (
        [Url.of(settings.out) / results.LEGEND] if isinstance(settings.out, Path | Remote) else []
    )
    urls += [folder.root / STATUS_LEGEND] if folder else []
    legend = legend_of(plan)
    for url in urls:
        if url.local:
            results.make_folder(url.local.parent)
        url.write(legend)
    return [url.url for url in urls]


def _serve_page(settings: Settings, folder: StateFolder | None, stack: ExitStack) -> str | None:
    """Return the address that alerts link to."""
    if not settings.page_port:
        return settings.page_url
    if folder is None or not is_embedded(settings):
        warn("a job on a cluster serves no page itself; run `oncewatch serve` with these settings")
        return settings.page_url
    from oncewatch.job.status.server import LOOPBACK, serving

    files = StatusFiles(folder.root.local or Remote(folder.root.url), settings.flink)
    address = settings.page_host or LOOPBACK, settings.page_port
    url = stack.enter_context(serving(files, *address, settings.page_url))
    say(f"The live page is at {url}")
    return url
