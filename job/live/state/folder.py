"""The state folder: where its snapshots are, and which of them a run resumes from."""

import time
from collections.abc import Mapping
from dataclasses import replace

from oncewatch.job.live.state.locks import JOB_LOCK, in_use
from oncewatch.job.live.state.manifest import Manifest
from oncewatch.job.live.state.snapshots import METADATA, Snapshot, find_snapshots
from oncewatch.job.runtime.filesystems import Url
from oncewatch.job.terminal import warn
from oncewatch.operators.events import digest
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
    """Flink's `options` may send snapshots elsewhere, where other jobs' could be as well."""

    def __init__(self, root: Url, options: Mapping[str, str]) -> None:
        self.root = root
        self.completed = root / "last-checkpoint"
        self.job_lock = str(root / JOB_LOCK) if root.local else None
        stored = (root / "manifest.json").read()
        self.manifest = None if stored is None else Manifest.load(stored, root / "manifest.json")
        own = f"oncewatch-{digest(root.url) % (1 << 48):012x}"
        self._given = {
            kind: Url.of(given)
            for kind in FOLDER_OPTIONS
            if (given := folder_option(kind, options))
        }
        self._elsewhere = {k: url / own for k, url in self._given.items() if not url.holds(root)}
        self.checkpoints, self.savepoints = (self._homes(kind)[0] for kind in FOLDER_OPTIONS)

    def record(self, manifest: Manifest) -> None:
        elsewhere = {kind: url.url for kind, url in self._elsewhere.items()}
        (self.root / "manifest.json").write(replace(manifest, elsewhere=elsewhere).dump())

    def snapshots(self) -> list[Snapshot]:
        savepoints = [folder for home in self._homes("savepoints") for folder in home.children()]
        if self.manifest and self.manifest.format == 1 and "savepoints" in self._given:
            own = f"savepoint-{self.manifest.job[:6]}-"
            savepoints += [s for s in self._given["savepoints"].children() if own in s.name]
        return find_snapshots(self._jobs(), savepoints)

    def refuse_if_written(self, interval_ms: int) -> None:
        """A remote folder has no locks, but a running job keeps completing checkpoints."""
        patience_s, before = 2 * interval_ms / 1000 + 2, self.completed.read()
        status = self.completed.status()
        if status and time.time() - status.modified_ms / 1000 < patience_s:
            time.sleep(patience_s)
            if self.completed.read() != before:
                raise in_use(self.root)

    def choose(self) -> Snapshot | None:
        """Return the newest sound snapshot, and say what repeats if it is not the last one."""
        snapshots, faults = self.snapshots(), []
        homes = [*self._homes("checkpoints"), *self._homes("savepoints"), *self._given.values()]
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
        damaged = snapshots[: len(faults)]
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
            for snapshot in damaged:
                (snapshot.folder / METADATA).rename(f"{METADATA}.damaged")
            self.completed.remove()
        if chosen:
            self._prune(snapshots[len(damaged) :])
        return chosen

    def _homes(self, kind: str) -> list[Url]:
        """Return where snapshots go now, and then where earlier ones may be."""
        before = self.manifest.elsewhere.get(kind) if self.manifest else None
        homes = [self._elsewhere.get(kind), self.root / kind, Url(before) if before else None]
        return list(dict.fromkeys(filter(None, homes)))

    def _jobs(self) -> list[Url]:
        jobs = [job for home in self._homes("checkpoints") for job in home.children()]
        if self.manifest and self.manifest.format == 1 and "checkpoints" in self._given:
            jobs.append(self._given["checkpoints"] / self.manifest.job)
        return jobs

    def _last_completed(self) -> int:
        text = (self.completed.read() or b"").strip()
        return int(text) if text.isdigit() else 0

    def _has_lost_format_1(self) -> bool:
        """That format did not record its last checkpoint, so only an emptied folder shows one."""
        names = {folder.name for job in self._jobs() for folder in job.children()} - {"chk-1"}
        is_format_1 = self.manifest is not None and self.manifest.format == 1
        return is_format_1 and any(name.startswith("chk-") for name in names)

    def _prune(self, sound: list[Snapshot]) -> None:
        """Remove all but the last few of each kind, and the folders that none of those needs."""
        savepoints = [snapshot for snapshot in sound if snapshot.is_savepoint]
        checkpoints = [snapshot for snapshot in sound if not snapshot.is_savepoint]
        for snapshot in (*savepoints[KEPT:], *checkpoints[KEPT:]):
            snapshot.folder.remove()
        needed = [url for s in checkpoints[:KEPT] for url in (s.folder, *s.files)]
        for job in self._jobs():
            if not any(map(job.holds, needed)):
                job.remove()
