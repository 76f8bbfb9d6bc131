"""The state folder: where its snapshots are, and which of them a run resumes from."""

import re
import secrets
import time
from collections.abc import Mapping
from dataclasses import replace

from oncewatch.job.live.state.locks import JOB_LOCK, in_use
from oncewatch.job.live.state.snapshots import METADATA, Snapshot, find_snapshots
from oncewatch.job.runtime.filesystems import Url
from oncewatch.job.status.manifest import LAST_CHECKPOINT, MANIFEST, Manifest
from oncewatch.job.terminal import warn
from oncewatch.operators.records import iso
from oncewatch.rules.errors import UsageError

KEPT = 3
"""How many checkpoints are kept, and how many savepoints."""

FOLDER_OPTIONS = {
    "checkpoints": ("execution.checkpointing.dir", "state.checkpoints.dir"),
    "savepoints": ("execution.checkpointing.savepoint-dir", "state.savepoints.dir"),
}


def folder_option(kind: str, options: Mapping[str, str]) -> str | None:
    return next((options[key] for key in FOLDER_OPTIONS[kind] if options.get(key)), None)


class StateFolder:
    """Flink's `options` may send snapshots elsewhere, where other jobs' could be as well.

    Snapshots are read from wherever the manifest says, but removed only from the folder's own.
    """

    def __init__(self, root: Url, options: Mapping[str, str]) -> None:
        self.root = root
        self.completed = root / LAST_CHECKPOINT
        self.job_lock = str(root / JOB_LOCK) if root.local else None
        stored = (root / MANIFEST).read()
        self.manifest = None if stored is None else Manifest.load(stored, root / MANIFEST)
        self._before = before = self.manifest or Manifest()
        self._own = before.own if before.root == root.url else f"oncewatch-{secrets.token_hex(6)}"
        self._given = {
            kind: Url.of(given)
            for kind in FOLDER_OPTIONS
            if (given := folder_option(kind, options))
        }
        elsewhere = {k: url / self._own for k, url in self._given.items() if not url.contains(root)}
        self.checkpoints, self.savepoints = (elsewhere.get(k, root / k) for k in FOLDER_OPTIONS)
        self._homes = [self.checkpoints, self.savepoints, *(root / k for k in FOLDER_OPTIONS)]
        self._prunable: list[Snapshot] = []

    def owns(self, snapshot: Snapshot) -> bool:
        return any(home.contains(snapshot.folder) for home in self._homes)

    def record(self, manifest: Manifest, snapshot: Snapshot | None) -> None:
        manifest = replace(
            manifest,
            root=self.root.url,
            own=self._own,
            homes=[
                url.url
                for url in (self.checkpoints, self.savepoints)
                if not self.root.contains(url)
            ],
            resumed_from=snapshot.folder.url if snapshot and not self.owns(snapshot) else "",
        )
        (self.root / MANIFEST).write(manifest.dump())

    def refuse_if_written(self, interval_ms: int) -> None:
        """Refuse a remote folder, which has no locks, if a job still checkpoints to it."""
        patience_s, before = 2 * interval_ms / 1000 + 2, self.completed.read()
        status = self.completed.status()
        if status and time.time() - status.modified_ms / 1000 < patience_s:
            time.sleep(patience_s)
            if self.completed.read() != before:
                raise in_use(self.root)

    def choose(self) -> Snapshot | None:
        """Return the newest sound snapshot, and say what repeats if it is not the last one."""
        before, faults = self._before, []
        homes = [*self._homes, *map(Url, before.homes)]
        snapshots = find_snapshots(self._candidates(homes))
        homes += self._given.values()
        homes += [Url(before.resumed_from).parent.parent] if before.resumed_from else []
        chosen = None
        for snapshot in snapshots:
            if foreign := snapshot.foreign_file(homes):
                raise UsageError(
                    f"{self.root} was moved or copied, and its last checkpoint needs {foreign}. "
                    "Resume it in its old place and stop the job there: a savepoint can be moved"
                )
            if not (damage := snapshot.damage()):
                chosen = snapshot
                break
            faults.append(f"{snapshot.folder} is damaged: {damage}")
        last = self._last_completed()
        if last > max((snapshot.number or 0 for snapshot in snapshots), default=0):
            faults.insert(0, f"checkpoint {last} was completed, but is not in {self.checkpoints}")
        elif not snapshots and self._has_lost_format_1():
            faults.append(f"no checkpoint in {self.checkpoints} has its {METADATA}")
        if chosen is None and faults:
            advice = f"nothing is left to resume from; to start afresh, remove {self.root}"
            raise UsageError("\n".join([*faults, advice]))
        if chosen and faults:
            for fault in faults:
                warn(fault)
            warn(f"falling back: the output written since {iso(chosen.modified_ms)} will repeat")
            for snapshot in filter(self.owns, snapshots[: snapshots.index(chosen)]):
                (snapshot.folder / METADATA).rename(f"{METADATA}.damaged")
            self.completed.remove()
        elif chosen:
            self._prunable = list(filter(self.owns, snapshots))
        return chosen

    def prune(self) -> None:
        """Remove all but the last few of each kind, unless `choose` found something amiss."""
        savepoints = [snapshot for snapshot in self._prunable if snapshot.is_savepoint]
        checkpoints = [snapshot for snapshot in self._prunable if not snapshot.is_savepoint]
        for snapshot in (*savepoints[KEPT:], *checkpoints[KEPT:]):
            snapshot.folder.remove()
        needed = [url for s in (*savepoints, *checkpoints[:KEPT]) for url in (s.folder, *s.files)]
        for job in _jobs(self._homes) if needed else ():
            if not any(map(job.contains, needed)):
                job.remove()

    def _candidates(self, homes: list[Url]) -> list[Url]:
        before, jobs = self._before, _jobs(homes)
        found = [folder for home in dict.fromkeys(homes) for folder in home.children()]
        # Format 1 used the folders in Flink's options as they are.
        if before.format == 1:
            for given in self._given.values():
                jobs.append(given / before.job)
                found += [s for s in given.children() if f"savepoint-{before.job[:6]}-" in s.name]
        found += [folder for job in jobs for folder in job.children()]
        return found + ([Url(before.resumed_from)] if before.resumed_from else [])

    def _last_completed(self) -> int:
        text = (self.completed.read() or b"").strip()
        return int(text) if text.isdigit() else 0

    def _has_lost_format_1(self) -> bool:
        """That format did not record its last checkpoint, so only an emptied folder shows one."""
        names = {folder.name for folder in self._candidates(self._homes)} - {"chk-1"}
        return self._before.format == 1 and any(name.startswith("chk-") for name in names)


def _jobs(homes: list[Url]) -> list[Url]:
    """Return the folders that Flink made for a job's checkpoints."""
    folders = (folder for home in dict.fromkeys(homes) for folder in home.children())
    return [folder for folder in folders if re.fullmatch("[0-9a-f]{32}", folder.name)]
