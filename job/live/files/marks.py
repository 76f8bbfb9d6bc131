"""What has been read of each followed file.

A file is known by its content, so it is recognised after it has grown, or been renamed, copied or
compressed, whether or not the job was running then.
"""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple
from urllib.parse import quote, unquote

from pyflink.datastream.state import MapState

from oncewatch.job.live.files.cursor import samples, whole
from oncewatch.job.live.files.stamps import Stamp
from oncewatch.job.reading.rotation import family_of
from oncewatch.operators.state import codec, migrations
from oncewatch.rules.errors import UsageError

_FORGET_AFTER_MS = 3_600_000
_FOUND_WITHIN_MS = 30_000
_COMPARED = 500
"""A new file is held against so many marks of its family, and of files that changed or went."""


class Mark(NamedTuple):
    """A file's stamp when all of it was read, and the position of its last record.

    `sample` digests its first `length` bytes. If those are whole records, `line` is the number of
    the next line. A mark that `is_raw` is of the bytes as they are stored, as for an archive.
    """

    size: int = 0
    modified_ns: int = 0
    sample: str = ""
    position: int = 0
    length: int = 0
    line: int = 0
    is_raw: bool = False
    has_failed: bool = False


class Marks:
    """A name with a zero byte is no file's. After one, it keeps what once had that name."""

    def __init__(self, state: MapState) -> None:
        self._state = state
        self._marks: dict[str, Mark] = {}
        self._families: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self._by_content: defaultdict[tuple[int, int, str], set[str]] = defaultdict(set)
        self._outdated: dict[str, None] = {}
        """The names whose files have changed or gone since their marks, the latest last."""
        self._missing_since: dict[str, int] = {}
        self._replaced: dict[str, int] = {}
        self._found: dict[str, int] = {}
        for key, stored in state.items():
            self._keep(unquote(key, errors="surrogateescape"), Mark(*migrations.file_mark(stored)))

    @property
    def names(self) -> Iterable[str]:
        return self._marks.keys()

    def stamp_of(self, name: str) -> Stamp:
        return self.of(name)[:2]

    def note(self, names: Iterable[str], stamps: Mapping[str, Stamp], wall: int) -> None:
        """Note the names whose files may have changed, come or gone."""
        for name in names:
            self._outdated.pop(name, None)
            if name in stamps:
                self._missing_since.pop(name, None)
            if name in self._marks and name[0] != "\0" and stamps.get(name) != self.stamp_of(name):
                self._outdated[name] = None
                if name not in stamps:
                    self._missing_since.setdefault(name, wall)

    def of(self, name: str) -> Mark:
        return self._marks.get(name, Mark())

    def is_log(self, name: str) -> bool:
        """Tell whether this file, or one that it was rotated to, has been read as it grew."""
        return any(self._marks[other].line for other in self._family_of(name))

    def is_new_input(self, given: str) -> bool:
        """Tell whether an input is new to the job, which is true only once."""
        if is_new := f"\0{given}" not in self._marks:
            self.put(f"\0{given}", Mark())
        return is_new

    def resume(self, name: str, stamps: Mapping[str, Stamp], is_packed: bool, wall: int) -> Mark:
        """Return the furthest mark that the file's content goes on from, or an empty one."""
        family = {other: self._marks[other] for other in self._family_of(name)}
        found = self._matching(name, family, is_packed)
        if (own := self._marks.get(name)) and own.length and name not in found:
            self.put(f"{name}\0{own.sample}", own)
            self.put(name, Mark())
            self.note([f"{name}\0{own.sample}"], stamps, wall)
            self._replaced |= {name: wall} if own.line and family_of(name) == name else {}
        if not found:
            sample = whole(name, stamps[name][0], is_packed)[1]
            same = islice(self._by_content.get((*stamps[name], sample), ()), _COMPARED)
            moved = {
                other: self._marks[other]
                for other in (*same, *islice(reversed(self._outdated), _COMPARED))
                if other not in family and (is_packed or self.of(other).length <= stamps[name][0])
            }
            found = {
                other: mark
                for other, mark in self._matching(name, moved, is_packed).items()
                if mark[:2] == stamps[name] or not self._still_has(other, stamps)
            }
        self._found |= {other.partition("\0")[0]: wall for other in found if other != name}
        # Of a compressed file, its own bytes say more than the log that it was made from.
        best = max(
            found.values(),
            key=lambda m: (is_packed and m.is_raw, m.length, m.position),
            default=Mark(),
        )
        return best if is_packed else self._as_copy(name, stamps, wall, best) or best

    def put(self, name: str, mark: Mark) -> None:
        """Store a mark. A failed file looks changed to the next start, which may have new flags."""
        self._keep(name, mark)
        self._outdated.pop(name, None)
        self._outdated |= {name: None} if mark.length and not mark.size else {}
        stored = mark._replace(modified_ns=0) if mark.has_failed else mark
        self._state.put(quote(os.fsencode(name)), codec.dump_json(stored, 5))

    def forget_missing(self, wall: int) -> None:
        """Let go of some of the marks whose files have long been gone."""
        for name, since in list(islice(self._missing_since.items(), _COMPARED)):
            if wall - since > _FORGET_AFTER_MS:
                del self._missing_since[name]
                self._outdated.pop(name, None)
                self._drop(name)
                self._state.remove(quote(os.fsencode(name)))

    def keep_missing(self, wall: int) -> None:
        """Start the wait for the missing files again, which may only have been out of sight."""
        self._missing_since = dict.fromkeys(self._missing_since, wall)

    def lost(self, wall: int) -> Iterator[str]:
        """Yield each log that was replaced a while ago, and has not turned up again."""
        for name, since in list(self._replaced.items()):
            if wall - since > _FOUND_WITHIN_MS:
                del self._replaced[name]
                yield from [] if name in self._found else [name]
        self._found = {n: at for n, at in self._found.items() if wall - at < 3 * _FOUND_WITHIN_MS}

    def _keep(self, name: str, mark: Mark) -> None:
        self._drop(name)
        self._marks[name] = mark
        self._families[_family(name)][name] = None
        self._by_content[mark[:3]].add(name)

    def _drop(self, name: str) -> None:
        if (mark := self._marks.pop(name, None)) is not None:
            del self._families[_family(name)][name]
            self._by_content[mark[:3]].remove(name)
            if not self._families[_family(name)]:
                del self._families[_family(name)]
            if not self._by_content[mark[:3]]:
                del self._by_content[mark[:3]]

    def _family_of(self, name: str) -> set[str]:
        family = self._families.get(_family(name), {})
        own = {name, family_of(name), name.rpartition(".")[0]}
        return {*islice(reversed(family), _COMPARED), *filter(family.__contains__, own)}

    def _as_copy(
        self, name: str, stamps: Mapping[str, Stamp], wall: int, best: Mark
    ) -> Mark | None:
        """A log may be read further while it is being copied, and before it is truncated."""
        log, size = self._marks.get(family := family_of(name)), stamps[name][0]
        if log and family != name and family in stamps and best.length < size < log.length:
            with suppress(UsageError):
                own, theirs = samples(name, [size]), samples(family, [size, log.length])
                if theirs == own | {log.length: log.sample} and own:
                    self._found[family] = wall
                    return Mark(sample=own[size], length=size)
        return None

    def _still_has(self, name: str, stamps: Mapping[str, Stamp]) -> bool:
        with suppress(OSError, UsageError):
            return name in stamps and bool(self._matching(name, {name: self._marks[name]}, False))
        return False

    @staticmethod
    def _matching(name: str, marks: Mapping[str, Mark], is_packed: bool) -> dict[str, Mark]:
        found: dict[str, Mark] = {}
        for is_raw in (True, False):
            some = {n: mark for n, mark in marks.items() if mark.length and mark.is_raw == is_raw}
            if some and not (is_packed and found):
                own = samples(name, {mark.length for mark in some.values()}, is_raw)
                found |= {
                    n: mark for n, mark in some.items() if own.get(mark.length) == mark.sample
                }
        return found


def _family(name: str) -> str:
    return family_of(name.partition("\0")[0])
