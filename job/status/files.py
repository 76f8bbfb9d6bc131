"""Reading a job's status from its state folder, with no Java."""

import json
from collections.abc import Mapping
from pathlib import Path
from threading import Lock
from typing import Any

from pyarrow import fs

from oncewatch.job.legend import Legend
from oncewatch.job.settings import Remote
from oncewatch.job.status.manifest import LAST_CHECKPOINT, MANIFEST, Manifest
from oncewatch.job.status.roots import ShownIncident, roots_first
from oncewatch.rules.changes import Outline
from oncewatch.rules.errors import UsageError

VERSION = 1
JOB = "status/job.json"
INCIDENTS = "status/incidents.jsonl"
STATUS_LEGEND = "status/legend.json"
ENDED = "status/ended"

SEVERITIES = ("critical", "major", "minor", "warning")


class StatusFiles:
    """Reads the status in a state folder. `options` are Flink's, which say how to reach S3."""

    def __init__(self, folder: Path | Remote, options: Mapping[str, str]) -> None:
        self.folder = folder
        if isinstance(folder, Path):
            self._system, self._root = fs.LocalFileSystem(), str(folder.absolute())
        elif folder.url.startswith(("s3://", "s3a://")):
            self._system, self._root = _s3(options), folder.url.partition("://")[2]
        else:
            raise UsageError(f"the status can be read from a local folder or S3, not {folder}")
        self._listed: tuple[object, list[ShownIncident]] = None, []
        self._legend: tuple[object, Legend] = None, Legend(None)
        self._listing = Lock()

    @property
    def exists(self) -> bool:
        return bool(self._system.get_file_info(self._root).type == fs.FileType.Directory)

    def job(self) -> dict[str, Any] | None:
        if (content := self._read(JOB)) is None:
            return None
        account: dict[str, Any] = self._parsed(JOB, content)
        if account.get("version") != VERSION:
            raise UsageError(f"{self.folder}/{JOB} is from another release; upgrade oncewatch")
        return account

    def has_ended(self, started: int) -> bool:
        """Whether the attempt that started then is over. One that was killed could not say so."""
        return self._read(ENDED) == str(started).encode()

    def rules(self) -> list[Outline] | None:
        """Return those that the job last had. One that wrote no status has only its manifest."""
        content, job = self._read(MANIFEST), self.job()
        manifest = Manifest.load(content, f"{self.folder}/{MANIFEST}") if content else None
        return loaded_rules(manifest, job)

    def last_checkpoint(self) -> tuple[int | None, int] | None:
        """Return its id, unless that is just being written, and when it was completed."""
        if (modified_ns := self._info(LAST_CHECKPOINT).mtime_ns) is None:
            return None
        text = (self._read(LAST_CHECKPOINT) or b"").strip()
        return int(text) if text.isdigit() else None, modified_ns // 1_000_000

    def incidents(self) -> list[ShownIncident]:
        """Return those that are open or recent: root causes, then the most severe and newest."""
        with self._listing:
            info = self._info(INCIDENTS)
            if (stamp := (info.mtime_ns, info.size)) != self._listed[0]:
                lines = (self._read(INCIDENTS) or b"").splitlines()
                found = [self._parsed(INCIDENTS, line) for line in lines]
                found.sort(key=lambda one: (-SEVERITIES.index(one["severity"]), one["time"]))
                self._listed = stamp, roots_first(found[::-1])
            return self._listed[1]

    def legend(self) -> Legend:
        with self._listing:
            info = self._info(STATUS_LEGEND)
            if (stamp := (info.mtime_ns, info.size)) != self._legend[0]:
                self._legend = stamp, Legend(self._read(STATUS_LEGEND))
            return self._legend[1]

    def _info(self, name: str) -> Any:
        return self._system.get_file_info(f"{self._root}/{name}")

    def _read(self, name: str) -> bytes | None:
        try:
            with self._system.open_input_stream(f"{self._root}/{name}") as stream:
                return bytes(stream.read())
        except FileNotFoundError:
            return None

    def _parsed(self, name: str, content: bytes) -> dict[str, Any]:
        try:
            return dict(json.loads(content))
        except (ValueError, TypeError) as error:
            raise UsageError(f"{self.folder}/{name} is damaged: {error}") from None


def loaded_rules(manifest: Manifest | None, job: dict[str, Any] | None) -> list[Outline] | None:
    if job and job["rules"] and (manifest is None or manifest.job == job["job"]):
        return list(job["rules"])
    return manifest.outlines if manifest else None


def _s3(options: Mapping[str, str]) -> Any:
    def option(name: str) -> str | None:
        spellings = (f"{lead}.{name.replace('-', x)}" for lead in ("s3", "fs.s3a") for x in "-.")
        return next(filter(None, map(options.get, spellings)), None)

    return fs.S3FileSystem(
        access_key=option("access-key"),
        secret_key=option("secret-key"),
        endpoint_override=option("endpoint"),
        region=option("endpoint.region"),
    )
