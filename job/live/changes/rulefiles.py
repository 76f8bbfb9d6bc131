"""Watching rules that lie in several files, which may come and go."""

from contextlib import suppress
from pathlib import Path

from oncewatch.job.live.changes.files import DOUBTED_MS, WatchedFile, digest_of
from oncewatch.rules.errors import UsageError
from oncewatch.rules.parsing.files import PACKS, read_files

_LISTED_EVERY_MS = 2000


def rule_paths(source: Path) -> list[Path]:
    """Return the files that can change. If there are none, the source itself stands for them."""
    with suppress(UsageError):
        return [path for path in read_files(source) if path.parent != PACKS] or [source]
    return [source]


def joint_digest(digests: dict[Path, str]) -> str:
    return digest_of(repr(sorted(digests.items())).encode())


class WatchedRules:
    """A rule file with all that it includes, or a folder, which is watched as one `WatchedFile`."""

    def __init__(self, path: Path, accepted: str) -> None:
        self.path, self.accepted, self.digest = path, accepted, ""
        self.stamp: object = None
        self._files: dict[Path, WatchedFile] = {}
        self._listed_at = self._settles_at = 0
        self._may_grow = True

    def look(self, wall: int) -> bool:
        is_due = abs(wall - self._listed_at) >= _LISTED_EVERY_MS and self._may_grow
        if is_due or self.has_moved_on or not self._files:
            before, self._listed_at = self._files, wall
            paths = rule_paths(self.path)
            self._files = {path: before.get(path) or WatchedFile(path, "", False) for path in paths}
            if before.keys() - self._files.keys():
                # An editor may remove a file for a moment as it saves it.
                self._settles_at = wall + DOUBTED_MS
        are_settled = [file.look(wall) for file in self._files.values()]
        if self.stamp != [(path, file.stamp) for path, file in self._files.items()]:
            self._may_grow = self.path.is_dir() or any(
                f.has("include") for f in self._files.values()
            )
        self.stamp = [(path, file.stamp) for path, file in self._files.items()]
        self.digest = joint_digest({path: file.digest for path, file in self._files.items()})
        if self.digest == self.accepted:
            for file in self._files.values():
                file.accepted = file.digest
            return True
        return all(are_settled) and wall >= self._settles_at

    @property
    def has_moved_on(self) -> bool:
        return any(file.has_moved_on for file in self._files.values())

    @property
    def has_several(self) -> bool:
        return len(self._files) > 1

    def check_whole(self) -> None:
        if faults := self.faults():
            raise UsageError("\n".join(faults.values()))

    def faults(self) -> dict[Path, str]:
        """Return why each changed file that seems to be cut off does so."""
        faults = {}
        for path, file in self._files.items():
            try:
                if file.digest != file.accepted:
                    file.check_whole()
            except UsageError as error:
                faults[path] = str(error)
        return faults
