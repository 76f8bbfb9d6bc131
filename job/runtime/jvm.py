"""The JVM behind PyFlink.

PyFlink can start one itself, but then Ctrl-C and SIGTERM reach it before a savepoint is taken,
its stderr fills a pipe that nobody reads, and the caller can do nothing while it starts.
"""

import logging
import os
import shlex
import struct
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import yaml

from oncewatch.job.runtime.class_archive import ClassArchive
from oncewatch.job.runtime.errors import RunError, redact, root_cause
from oncewatch.job.runtime.host import (
    UNUSED_MODULES,
    cache_folder,
    check_libpython,
    flink_home,
    java_home,
)
from oncewatch.job.runtime.jars import S3, find_kafka_jars
from oncewatch.job.runtime.scratch import scratch_folder
from oncewatch.job.settings import Settings

ALLOWED_URLS = "org.apache.flink.kafka.shaded.org.apache.kafka.sasl.oauthbearer.allowed.urls"

QUICK_START = "-Xverify:none"
"""Checking the bytecode of Flink's own classes is a fifth of its start-up."""

# Python does the work, so the JVM's optimising compiler takes more time than it gives back.
_LEAN = (QUICK_START, "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:MetaspaceSize=256m")
LIVE_OPTIONS = (*_LEAN, "-Xms768m", "-Xmn384m", "-XX:ReservedCodeCacheSize=128m")
REPLAY_OPTIONS = (*_LEAN, "-Xmx2g", "-Xmn128m")

# systemd sends SIGTERM to every process of a service. Java leaves a signal ignored if it starts so.
_DEAF = ("/bin/sh", "-c", 'trap "" INT TERM; exec "$@"', "java")

LAUNCHED_BY_FLINK = "PYFLINK_GATEWAY_PORT" in os.environ
"""Whether `flink run`, or a cluster in application mode, started this process."""


def is_embedded(settings: Settings) -> bool:
    return settings.cluster is None and not LAUNCHED_BY_FLINK


@contextmanager
def flink_errors(settings: Settings, log: Path) -> Iterator[None]:
    """Turn a failure in Java into one line, with no secret in it."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith(("py4j.", "pyflink.")):
            raise
        cause = redact(root_cause(error), {**settings.kafka, **settings.flink})
        if (
            type(error).__name__ in ("Py4JError", "Py4JNetworkError")
            and "does not exist" not in cause
        ):
            cause = "Java has stopped answering, as when it is killed for want of memory"
        where = log if is_embedded(settings) else "the cluster's logs"
        raise RunError(f"Flink failed: {cause}; see {where}") from None


@dataclass(frozen=True)
class Jvm:
    """There is no process where Flink has started the command."""

    process: subprocess.Popen[bytes] | None
    log: Path
    archive: ClassArchive | None = None

    def connect(self) -> None:
        """Attach PyFlink to it, which must happen within ten seconds of the start."""
        if self.process:
            _attach(self.process, scratch_folder() / "port", self.log)

    def close(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
        if self.archive:
            self.archive.make()


def jvm(settings: Settings, log: Path, options: Sequence[str]) -> AbstractContextManager[Jvm]:
    # Otherwise PyFlink starts a Beam worker that thread mode never calls.
    os.environ["_python_worker_execution_mode"] = "process"  # noqa: SIM112
    if LAUNCHED_BY_FLINK:
        return closing(Jvm(None, log))
    check_libpython()
    # A SASL mechanism is registered once in a JVM, so all its clients must share their classes.
    jars = find_kafka_jars(settings.kafka_jar) if settings.uses_kafka else []
    archive = ClassArchive(flink_command(options, list(map(str, jars))), [*_flink_jars(), *jars])
    options = [*options, *archive.options(), *_allowed_urls(settings.kafka)]
    return closing(Jvm(_start(scratch_folder(), log, options, jars), log, archive))


def _allowed_urls(kafka: Mapping[str, str]) -> list[str]:
    """Kafka's client asks only the token endpoints that a property of the JVM allows."""
    url = kafka.get("sasl.oauthbearer.token.endpoint.url")
    return [f"-D{ALLOWED_URLS}={url}"] if url else []


def classes_folder() -> Path:
    """Return the folder that is on the class path of the command's own JVM."""
    return scratch_folder() / "classes"


def notices_file() -> Path:
    """Return the file in which the command's own JVM repeats what the job logs for people."""
    return scratch_folder() / "notices"


def flink_command(options: Sequence[str] = (), more_classes: Sequence[str] = ()) -> list[str]:
    """Return `java` with Flink's options and class path. JVM_ARGS has the last word."""
    home = flink_home()
    defaults = yaml.safe_load((home / "conf/config.yaml").read_text())["env"]["java"]["opts"]["all"]
    return [
        str(java_home() / "bin/java"),
        *defaults.split(),
        *options,
        *shlex.split(os.environ.get("JVM_ARGS", "")),
        "-cp",
        os.pathsep.join([*map(str, _flink_jars()), *more_classes]),
    ]


def _flink_jars() -> list[Path]:
    """The mini-cluster loads no plugins, so the metrics reporter is on the class path too."""
    patterns = ("lib/*.jar", "opt/flink-python*.jar", "plugins/metrics-prometheus/*.jar")
    return [jar for pattern in patterns for jar in sorted(flink_home().glob(pattern))]


def _start(
    folder: Path, log: Path, options: Sequence[str], jars: Sequence[Path]
) -> subprocess.Popen[bytes]:
    home = flink_home()
    properties = [
        # Given Flink's usual log.file, RocksDB puts logs beside it, under names too long to open.
        f"-Doncewatch.log={log.resolve()}",
        f"-Doncewatch.notices={notices_file()}",
        f"-Dlog4j.configurationFile={Path(__file__).with_name('log4j.properties').as_uri()}",
        "-Dlog4j2.disableJmx=true",
        f"-XX:ErrorFile={log.resolve()}.crash",
        f"-Djava.io.tmpdir={folder}",
    ]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [UNUSED_MODULES, os.environ.get("PYTHONPATH")])),
        "FLINK_HOME": str(home),
        "FLINK_CONF_DIR": str(home / "conf"),
        "FLINK_LIB_DIR": str(home / "lib"),
        "FLINK_OPT_DIR": str(home / "opt"),
        "FLINK_PLUGINS_DIR": os.environ.get("FLINK_PLUGINS_DIR") or str(_plugins(folder)),
        "_PYFLINK_CONN_INFO_PATH": str(folder / "port"),
        # The embedded interpreter takes its standard library from the first Python on the path.
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]),
        # File names and the embedded Python's text must not depend on the user's locale.
        "LC_ALL": "C.UTF-8",
    }
    classes_folder().mkdir()
    more_classes = filter(
        None, [*map(str, [*jars, classes_folder()]), os.environ.get("HADOOP_CLASSPATH")]
    )
    with log.open("ab") as output:
        return subprocess.Popen(
            [
                *_DEAF,
                *flink_command([*properties, *options], list(more_classes)),
                "org.apache.flink.client.python.PythonGatewayServer",
            ],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )


def _plugins(folder: Path) -> Path:
    """Flink wants each plug-in in a folder of its own."""
    (plugins := folder / "plugins").mkdir()
    if (jar := cache_folder() / S3.name).is_file():
        (plugins / "s3").mkdir()
        (plugins / "s3" / jar.name).symlink_to(jar.resolve())
    return plugins


def _attach(process: subprocess.Popen[bytes], port_file: Path, log: Path) -> None:
    """Once attached, the JVM exits by itself if this process is killed."""
    from pyflink.java_gateway import get_gateway

    while not port_file.exists():
        if process.poll() is not None:
            raise RunError(f"Java exited with status {process.returncode} as it started; see {log}")
        time.sleep(0.01)
    os.environ["PYFLINK_GATEWAY_PORT"] = str(struct.unpack_from("!I", port_file.read_bytes())[0])
    # Py4J logs a trace when the JVM goes away, which here is always on purpose or reported.
    logging.getLogger().addHandler(logging.NullHandler())
    get_gateway()
