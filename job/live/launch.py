"""A live job once Java runs: resume, submit, watch, and stop with a savepoint."""

import shlex
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from oncewatch.job import results
from oncewatch.job.inputs import list_files, own_files
from oncewatch.job.legend import write_legend
from oncewatch.job.live.control import Supervisor, confirm_start
from oncewatch.job.live.graph import build_live_job
from oncewatch.job.live.options import live_options
from oncewatch.job.live.state.folder import FOLDER_OPTIONS, StateFolder, folder_option
from oncewatch.job.live.state.locks import held_by_command, in_use
from oncewatch.job.live.state.manifest import Manifest
from oncewatch.job.live.state.snapshots import Snapshot
from oncewatch.job.live.topics.messages import MessageDecoder
from oncewatch.job.plan import Plan, load_plan
from oncewatch.job.reading.advice.errors import advised
from oncewatch.job.reading.events.decoder import Decoder
from oncewatch.job.reading.files import FileReader
from oncewatch.job.runtime.cluster import is_running
from oncewatch.job.runtime.environment import application_job, create_environment
from oncewatch.job.runtime.filesystems import Url, load_file_systems, prepare_results
from oncewatch.job.runtime.jvm import (
    LAUNCHED_BY_FLINK,
    is_embedded,
    scratch_folder,
)
from oncewatch.job.settings import Remote, Settings
from oncewatch.job.terminal import say, warn
from oncewatch.operators.events import digest
from oncewatch.rules.errors import UsageError

# After a JobManager has failed, its tasks run on until they miss its heartbeat.
_FAILOVER_S = 180


def launch(settings: Settings, log: Path, stack: ExitStack) -> None:
    if settings.cluster and not (settings.state or folder_option("checkpoints", settings.flink)):
        raise UsageError(
            "a live job on a cluster needs --state, on a folder that all its machines share"
        )
    plan = load_plan(settings)
    for warning in plan.warnings():
        warn(warning)
    if settings.flink or settings.uses_remote_files:
        load_file_systems(settings.flink)
    manifest = Manifest.of(settings, plan.rules)
    state = _claim_state(settings, manifest, stack)
    for topic in settings.topics[:1]:
        # A column that no line can have is an error here, and would be a restart loop there.
        MessageDecoder(topic.name, plan, settings.reading, settings.time_from)
    snapshot = _resume(state, settings, manifest) if state else None
    fresh = snapshot is None and not LAUNCHED_BY_FLINK
    if fresh:
        _check_first_file(settings, plan)
    _prepare_out(settings, plan, fresh)

    folder = state
    if state is None and is_embedded(settings):
        warn("without --state, the next run starts from nothing")
        folder = StateFolder(Url.of(scratch_folder() / "state"), {})
    taken = {key for keys in FOLDER_OPTIONS.values() for key in keys} if folder else ()
    others = {key: value for key, value in settings.flink.items() if key not in taken}
    options = live_options(settings, folder, snapshot)
    env = create_environment(replace(settings, flink=others), options)
    build_live_job(env, plan, settings, state)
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


def _resume(state: StateFolder, settings: Settings, manifest: Manifest) -> Snapshot | None:
    if "execution.state-recovery.path" in settings.flink or not (snapshot := state.choose()):
        return None
    if (before := state.manifest) and not before.can_become(manifest):
        raise UsageError(
            f"{state.root} belongs to a job from {', '.join(before.inputs)} to "
            f"{before.output}; keep those, or choose another --state"
        )
    state.prune()
    say(f"Resuming from {snapshot.folder}")
    for change in before.rule_changes(manifest) if before else ():
        warn(change, "note", "cyan")
    return snapshot


def _prepare_out(settings: Settings, plan: Plan, fresh: bool) -> None:
    out = settings.out
    fresh &= "execution.state-recovery.path" not in settings.flink
    if isinstance(out, Path):
        if fresh and not settings.overwrite:
            results.refuse_earlier_results(out)
        results.make_folder(out)
        if fresh:
            results.clear_results(out)
        write_legend(out, plan.rules, plan.inventory)
    elif isinstance(out, Remote):
        (url := Url.of(out)).check(settings.flink)
        if fresh:
            prepare_results(url, settings.overwrite)
        with tempfile.TemporaryDirectory() as draft:
            write_legend(Path(draft), plan.rules, plan.inventory)
            (url / results.LEGEND).write(Path(draft, results.LEGEND).read_bytes())


def _check_first_file(settings: Settings, plan: Plan) -> None:
    """A mistake in the flags should stop the command, not send every file to rejects."""
    files = [path for given in settings.paths for path in list_files(given, own_files(settings))]
    locator = plan.locator()
    reader = FileReader(files, settings.reading, locator, Decoder(locator), live=True)
    errors = []
    for path in files[:3]:
        try:
            next(advised(reader, path), None)
        except UsageError as error:
            errors.append(error)
    if errors and len(errors) == len(files[:3]):
        raise errors[0]
