"""The cache of Java classes, which must never decide whether a run works."""

import os

import pytest

from tests.support.runs import eventually, oncewatch, records, write_csv, write_rules
from tests.support.streams import START

pytestmark = pytest.mark.jvm

RULE = {"name": "down", "sequence": ["down"], "by": "cell"}


@pytest.fixture
def replay(tmp_path):
    """Replay one alarm with the cache under `home`, and with Java's account of its archive."""
    rules = write_rules(tmp_path / "rules.yaml", RULE)
    alarms = write_csv(tmp_path / "alarms.csv", "time,alarm,cell", [(START, "down", "C1")])
    flags = ["--rules", rules, "--input", alarms, "--out", tmp_path / "out", "--overwrite"]

    def replay(home):
        loaded = tmp_path / "loaded.txt"
        logging = f"-Xlog:class+load:file={loaded}::filecount=0"
        oncewatch(
            "run", *flags, env=os.environ | {"XDG_CACHE_HOME": str(home), "JVM_ARGS": logging}
        )
        assert len(records(tmp_path / "out", "frequencies")) == 1
        return loaded.read_text()

    return replay


def test_a_second_run_starts_from_the_archive_and_a_damaged_one_is_passed_over(replay, tmp_path):
    shared = "org.apache.flink.runtime.minicluster.MiniCluster source: shared objects file"
    assert shared not in replay(tmp_path)
    (archive,) = eventually(lambda: list(tmp_path.glob("oncewatch/classes/*.jsa")))
    assert shared in replay(tmp_path)
    archive.unlink()
    archive.write_bytes(b"not an archive")
    assert shared not in replay(tmp_path)


def test_a_cache_that_cannot_be_written_is_done_without(replay, tmp_path):
    (home := tmp_path / "a file").touch()
    replay(home)
    assert home.read_bytes() == b""
