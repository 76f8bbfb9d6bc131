"""Files through Flink's own file systems: local, on S3, or wherever a plug-in reaches."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from py4j.protocol import Py4JJavaError
from pyflink.java_gateway import get_gateway

from oncewatch.job import results
from oncewatch.job.runtime.errors import java_cause, redact
from oncewatch.job.settings import Remote
from oncewatch.rules.errors import UsageError

_REREADS = 5


def load_file_systems(options: Mapping[str, str]) -> None:
    """Load the plug-ins for file systems, as `flink run` does and a mini-cluster does not."""
    flink = get_gateway().jvm.org.apache.flink
    configuration = flink.configuration.GlobalConfiguration.loadConfiguration()
    for key, value in options.items():
        configuration.setString(key, value)
    plugins = flink.core.plugin.PluginUtils.createPluginManagerFromRootFolder(configuration)
    flink.core.fs.FileSystem.initialize(configuration, plugins)


class Status(NamedTuple):
    """What a file system says of one file."""

    size: int
    modified_ms: int


@dataclass(frozen=True)
class Url:
    """A file or a folder."""

    url: str

    @classmethod
    def of(cls, given: Path | Remote | str) -> "Url":
        text = f"file://{given.resolve()}" if isinstance(given, Path) else str(given)
        path = get_gateway().jvm.org.apache.flink.core.fs.Path(text)
        return cls(path.toString() if path.toUri().getScheme() else f"file:{path.toString()}")

    def __str__(self) -> str:
        return self.url.removeprefix("file:")

    def __truediv__(self, name: str) -> "Url":
        return Url(f"{self.url.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Url":
        return Url(self.url.rpartition("/")[0])

    @property
    def local(self) -> Path | None:
        return Path(str(self)) if self.url.startswith("file:") else None

    def contains(self, other: "Url") -> bool:
        return other.url.startswith(f"{self.url}/")

    def check(self, secrets: Mapping[str, str]) -> None:
        """Make the folder, or say why it cannot be used."""
        try:
            self._system.mkdirs(self._path)
            self.children()
        except Py4JJavaError as error:
            cause = redact(java_cause(error), secrets)
            if "UnsupportedFileSystemScheme" in str(error):
                advice = "put its plug-in in FLINK_PLUGINS_DIR, or set HADOOP_CLASSPATH"
                advice = "run `oncewatch fetch-s3`" if self.url.startswith("s3") else advice
                cause = f"Flink has no file system for that scheme; {advice}"
            raise UsageError(f"cannot use {self} as a folder: {cause}") from None

    def status(self) -> Status | None:
        if not self._system.exists(self._path):
            return None
        status = self._system.getFileStatus(self._path)
        return Status(status.getLen(), status.getModificationTime())

    def children(self) -> list["Url"]:
        listed = self._system.listStatus(self._path) if self.status() else None
        # A file lists itself.
        names = [s.getPath().getName() for s in listed or () if s.getPath().toString() != self.url]
        return [self / name for name in sorted(names)]

    def read(self) -> bytes | None:
        """Return the content. It tries again if S3 refuses because the file was just replaced."""
        for _ in range(_REREADS):
            try:
                return self._read()
            except Py4JJavaError as error:
                if "RemoteFileChangedException" not in str(error):
                    raise
        return self._read()

    def write(self, content: bytes) -> None:
        """Replace the file in one step, which is the only way that an object store has."""
        if self.local:
            results.write_bytes(self.local, content)
            return
        mode = get_gateway().jvm.org.apache.flink.core.fs.FileSystem.WriteMode.OVERWRITE
        stream = self._system.create(self._path, mode)
        stream.write(content)
        stream.close()

    def rename(self, name: str) -> None:
        self._system.rename(self._path, (self.parent / name)._path)

    def remove(self) -> None:
        self._system.delete(self._path, True)

    def _read(self) -> bytes | None:
        if not self.status():
            return None
        stream = self._system.open(self._path)
        try:
            return bytes(stream.readAllBytes())
        finally:
            stream.close()

    @cached_property
    def _path(self) -> Any:
        return get_gateway().jvm.org.apache.flink.core.fs.Path(self.url)

    @property
    def _system(self) -> Any:
        return self._path.getFileSystem()


def prepare_results(out: Url, overwrite: bool) -> None:
    """Do for a remote folder what `results` does for a local one, at the start of a new run."""
    parts = [part for stream in results.STREAMS for part in (out / stream).children()]
    parts += [
        part for day in parts if fnmatchcase(day.name, results.DAY) for part in day.children()
    ]
    if (parts := [part for part in parts if part.name.startswith("part-")]) and not overwrite:
        raise results.holds_earlier_results(out)
    for part in parts:
        part.remove()
