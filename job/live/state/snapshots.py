"""Finding checkpoints and savepoints, and telling whether they can be restored."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from py4j.protocol import Py4JJavaError

from oncewatch.job.runtime.errors import java_cause
from oncewatch.job.runtime.filesystems import Url
from oncewatch.job.runtime.glue import load_glue

METADATA = "_metadata"


@dataclass
class Snapshot:
    """Checkpoints and savepoints share one rising `number`, which goes on across restores."""

    folder: Url
    number: int | None
    """None for a savepoint whose metadata cannot be read."""
    modified_ms: int
    files: dict[Url, int] = field(default_factory=dict)
    unreadable: str = ""

    @property
    def is_savepoint(self) -> bool:
        return not self.folder.name.startswith("chk-")

    def damage(self) -> str:
        """Return what is wrong with it, if anything."""
        for file, size in self.files.items():
            if (status := file.status()) is None:
                return f"its file {file} is missing"
            if status.size != size:
                return f"its file {file} has {status.size:,} bytes instead of {size:,}"
        return self.unreadable

    def foreign_file(self, homes: Sequence[Url]) -> Url | None:
        """Return a file that it names elsewhere, as a moved incremental checkpoint does."""
        return next((f for f in self.files if not any(home.contains(f) for home in homes)), None)


def find_snapshots(folders: Iterable[Url]) -> list[Snapshot]:
    """Return those of the folders that hold one, the newest first."""
    found = [snapshot for folder in dict.fromkeys(folders) for snapshot in _read(folder)]
    for unnumbered in [snapshot for snapshot in found if snapshot.number is None]:
        before = (s.number or 0 for s in found if s.modified_ms <= unnumbered.modified_ms)
        unnumbered.number = max(before) + 1
    return sorted(found, key=lambda s: (s.number, s.modified_ms), reverse=True)


def _read(folder: Url) -> Iterator[Snapshot]:
    if (status := (folder / METADATA).status()) is None:
        return
    read = load_glue("live").SnapshotFiles(folder.url)
    try:
        read.parse()
    except Py4JJavaError as error:
        digits = folder.name.removeprefix("chk-")
        cause = f"its {METADATA} cannot be read ({java_cause(error)[:200]})"
        number = int(digits) if digits.isdecimal() else None
        yield Snapshot(folder, number, status.modified_ms, unreadable=cause)
    else:
        files = {Url.of(path): size for path, size in read.getSizes().items()}
        yield Snapshot(folder, read.getId(), status.modified_ms, files)
