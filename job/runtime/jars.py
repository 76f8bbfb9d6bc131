"""Finding and fetching the jars for Kafka and S3, which the apache-flink wheel lacks."""

import hashlib
import shutil
import subprocess
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from oncewatch.job.runtime.errors import RunError
from oncewatch.job.runtime.host import cache_folder
from oncewatch.rules.errors import UsageError

_SHADED_CLASS = "org/apache/flink/kafka/shaded/org/apache/kafka/clients/admin/Admin.class"


class Jar(NamedTuple):
    """A library in a Maven repository."""

    coordinates: str
    sha256: str

    @property
    def name(self) -> str:
        return "{1}-{2}.jar".format(*self.coordinates.split(":"))

    def is_at(self, path: Path) -> bool:
        return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256


# There is no build for Flink 2.3. The one for 2.2 is what the tests run.
CONNECTOR = Jar(
    "org.apache.flink:flink-sql-connector-kafka:5.0.0-2.2",
    "5605c691d11a501382c383fecba37a7a552467da5ab7ba904ef5d6f3d62c5616",
)

KAFKA_LIBRARIES = (
    Jar(
        "com.github.luben:zstd-jni:1.5.7-28",
        "95506ee277e830852658b65713b714262a6171121c7e45f09300eb109f44a038",
    ),
    Jar(
        "com.fasterxml.jackson.core:jackson-databind:2.21.4",
        "3888e9e69ab66fbacaacc9aea0e9ffbf15368288e4aca468b024dba11c09fbf9",
    ),
    Jar(
        "com.fasterxml.jackson.core:jackson-core:2.21.4",
        "4b40a06396f239f8de2da57419adde6e94e5edc18a2171d471ea05eeed4e5c2d",
    ),
    Jar(
        "com.fasterxml.jackson.core:jackson-annotations:2.21",
        "53ca085f4a150f703f49e1aabd935bd03b43e1ea3d55d135438292af22cef56b",
    ),
    Jar(
        "org.bitbucket.b_c:jose4j:0.9.6",
        "7314af50cde9c99e8eaf43eee617a23edcc6bb43036221064355094999d837ef",
    ),
)
"""What the connector leaves out, and needs for zstd and OAUTHBEARER."""

# Flink's Presto plug-in takes checkpoints only: the file sink cannot write through it.
S3 = Jar(
    "org.apache.flink:flink-s3-fs-hadoop:2.3.0",
    "5a3de2daac49e9df1783367391f994dace3bfa18c168b45c3d4563decca7d3d0",
)


def find_connector(given: Path | None) -> Path:
    jar = given or cache_folder() / CONNECTOR.name
    if not jar.is_file():
        raise UsageError(
            f"there is no Kafka connector at {jar}; run `oncewatch fetch-kafka`, "
            f"or give --kafka-jar a copy of {CONNECTOR.coordinates}"
        )
    if not zipfile.is_zipfile(jar) or not zipfile.Path(jar, _SHADED_CLASS).exists():
        raise UsageError(f"{jar} is not Flink's shaded Kafka connector, {CONNECTOR.coordinates}")
    return jar.resolve()


def find_kafka_jars(given: Path | None) -> list[Path]:
    """Return the connector, and those of its libraries that are beside it or in the cache."""
    connector = find_connector(given)
    folders = (connector.parent, cache_folder())
    candidates = ([folder / jar.name for folder in folders] for jar in KAFKA_LIBRARIES)
    found = (next(filter(Path.is_file, paths), None) for paths in candidates)
    return [connector, *(path.resolve() for path in found if path)]


def fetch_connector(repository: str | None, folder: Path | None) -> Path:
    return fetch([CONNECTOR, *KAFKA_LIBRARIES], repository, folder)[0]


def fetch(jars: Sequence[Jar], repository: str | None, folder: Path | None) -> list[Path]:
    """Fetch through Maven, which knows the site's mirror, or straight from `repository`."""
    folder = folder or cache_folder()
    folder.mkdir(parents=True, exist_ok=True)
    for jar in (jar for jar in jars if not jar.is_at(folder / jar.name)):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, jar.name).resolve()
            if repository:
                draft.write_bytes(_download(jar, repository))
            else:
                _copy_with_maven(jar, draft.parent)
            if not jar.is_at(draft):
                raise RunError(f"what was fetched does not have the checksum of {jar.coordinates}")
            draft.replace(folder / jar.name)
    return [folder / jar.name for jar in jars]


def _download(jar: Jar, repository: str) -> bytes:
    import requests

    group, artifact, version = jar.coordinates.split(":")
    url = "/".join([repository.rstrip("/"), *group.split("."), artifact, version, jar.name])
    try:
        response = requests.get(url, timeout=60)
    except requests.RequestException as error:
        raise RunError(f"cannot reach the repository: {type(error).__name__}") from None
    if not response.ok:
        raise RunError(f"the repository answered {response.status_code} for {jar.coordinates}")
    return response.content


def _copy_with_maven(jar: Jar, folder: Path) -> None:
    maven = shutil.which("mvn")
    if maven is None:
        raise UsageError(
            "Maven is not installed; install it, or give a Maven repository's URL with --repository"
        )
    goal = ["dependency:copy", f"-Dartifact={jar.coordinates}", f"-DoutputDirectory={folder}"]
    done = subprocess.run([maven, "-q", "-B", *goal], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        cause = (done.stdout + done.stderr).strip().partition("\n")[0]
        raise RunError(f"Maven could not fetch {jar.coordinates}: {cause}")
