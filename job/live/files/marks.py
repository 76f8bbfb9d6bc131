"""What has been read of each followed file, even if it has since grown or been renamed."""

import hashlib
import os
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote

from pyflink.datastream.state import MapState

from oncewatch.job.live.files.listing import Stamp
from oncewatch.operators import codec

_FORGET_AFTER_MS = 3_600_000
_SAMPLE_BYTES = 4096


class Mark(NamedTuple):
    """A file as it was when read, and the position of its last record."""

    size: int
    modified_ns: int
    sample: str = ""
    position: int = 0


def _sample(path: Path, size: int) -> str:
    """Digest both ends of the file's first `size` bytes."""
    with path.open("rb") as file:
        head = file.read(min(size, _SAMPLE_BYTES))
        file.seek(max(0, size - _SAMPLE_BYTES))
        tail = file.read(min(size, _SAMPLE_BYTES))
    return hashlib.sha256(head + tail).hexdigest()[:16]


class Marks:
    def __init__(self, state: MapState) -> None:
        self._state = state
        self._missing_since: dict[str, int] = {}
        self._marks = {
            unquote(name, errors="surrogateescape"): Mark(*codec.load_json(mark))
            for name, mark in state.items()
        }

    def stamps(self) -> dict[str, Stamp]:
        return {name: mark[:2] for name, mark in self._marks.items()}

    def resume(self, name: str, stamps: Mapping[str, Stamp]) -> Mark:
        """Return the file as it is now, with the position that reading goes on from."""
        sample, own = cache(partial(_sample, Path(name))), self._marks.get(name)
        now = Mark(*stamps[name], sample(stamps[name][0]))
        if own:
            if sample(own.size) == own.sample:
                return now._replace(position=own.position)
            # What had this name may turn up under another, as when a log is rotated.
            self.put(f"{name}\0{own.sample}", own)
        positions = [
            mark.position
            for other, mark in self._marks.items()
            if stamps.get(other) != mark[:2] or mark[:2] == now[:2]
            if mark.size <= now.size and sample(mark.size) == mark.sample
        ]
        return now._replace(position=max(positions, default=0))

    def put(self, name: str, mark: Mark, failed: bool = False) -> None:
        """A failed file looks changed to the next start, which may have the flag it lacked."""
        self._marks[name] = mark
        stored = mark._replace(modified_ns=0) if failed else mark
        self._state.put(quote(os.fsencode(name)), codec.dump_json(stored))

    def forget_all_but(self, stamps: Mapping[str, Stamp], wall: int) -> None:
        """An empty listing may be a share that is not mounted, and proves nothing."""
        missing = self._marks.keys() - stamps.keys() if stamps else ()
        self._missing_since = {name: self._missing_since.get(name, wall) for name in missing}
        for name, since in self._missing_since.items():
            if wall - since > _FORGET_AFTER_MS:
                del self._marks[name]
                self._state.remove(quote(os.fsencode(name)))
