import pytest

from oncewatch.job.live.state.locks import JOB_LOCK, held_by_command, held_by_job
from oncewatch.rules.errors import UsageError


def test_a_task_that_lingers_blocks_other_jobs_but_not_its_own_recovery(tmp_path):
    with held_by_job(tmp_path / JOB_LOCK, "job"):
        with held_by_command(tmp_path, "job", 0), held_by_job(tmp_path / JOB_LOCK, "job"):
            pass
        for other in (None, "", "other"):
            with (
                pytest.raises(UsageError, match="another job"),
                held_by_command(tmp_path, other, 0),
            ):
                pass
    with held_by_command(tmp_path, None, 0):
        pass
