import pytest

from tests.support.alertmanager import Alertmanager
from tests.support.kafka import Broker
from tests.support.needs import program
from tests.support.outages import Outages
from tests.support.runs import SHORT_LIVED, LiveJob, kill_tree
from tests.support.streams import Scenario


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    program("mvn")
    broker = Broker(tmp_path_factory.mktemp("kafka"), SHORT_LIVED)
    yield broker
    broker.stop()


@pytest.fixture
def scenario(tmp_path):
    return Scenario(tmp_path)


@pytest.fixture
def start(tmp_path):
    """Start live jobs that keep their state in the test's folder."""
    jobs = []

    def start(*arguments, state=tmp_path / "state"):
        log = tmp_path / f"job-{len(jobs)}.txt"
        jobs.append(LiveJob(log, "--state", state, *arguments))
        return jobs[-1].started()

    yield start
    for job in jobs:
        kill_tree(job.process)


@pytest.fixture
def outages(broker, start, tmp_path):
    return Outages(broker, start, tmp_path)


@pytest.fixture
def alertmanager(tmp_path):
    """Make members that are not yet started."""
    members = []

    def alertmanager(**route):
        members.append(Alertmanager(tmp_path / f"alertmanager-{len(members)}", **route))
        return members[-1]

    yield alertmanager
    for member in members:
        member.close()
