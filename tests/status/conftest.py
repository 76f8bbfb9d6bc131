import pytest

from tests.support.boards import StatusOperator


@pytest.fixture
def job(tmp_path, monkeypatch):
    return StatusOperator(tmp_path, monkeypatch)
