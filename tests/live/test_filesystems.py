"""Reading a file that a running job keeps replacing."""

from unittest.mock import Mock

import pytest
from py4j.protocol import Py4JJavaError

from oncewatch.job.runtime.filesystems import Url


class Thrown(Py4JJavaError):
    def __init__(self, text):
        self.text = text

    def __str__(self):
        return self.text


REPLACED = Thrown("org.apache.hadoop.fs.s3a.RemoteFileChangedException: open `s3a://noc/state'")


def read(monkeypatch, answers):
    system = Mock(**{"open.return_value.readAllBytes.side_effect": answers})
    monkeypatch.setattr(Url, "_system", system)
    monkeypatch.setattr(Url, "_path", None)
    return Url("s3://noc/state/last-checkpoint").read()


def test_a_file_that_is_replaced_during_the_read_is_read_again(monkeypatch):
    assert read(monkeypatch, [REPLACED, REPLACED, b"7\n"]) == b"7\n"


@pytest.mark.parametrize("faults", [[Thrown("AccessDeniedException")], [REPLACED] * 10])
def test_another_or_a_lasting_fault_is_raised(monkeypatch, faults):
    with pytest.raises(Thrown):
        read(monkeypatch, [*faults, b"7\n"])
