import os
import sys
from pathlib import Path
from subprocess import PIPE, Popen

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


def test_a_start_clears_the_temporary_folder_of_a_killed_command_and_no_other(tmp_path):
    script = "from oncewatch.job.runtime.scratch import *; print(scratch_folder()); input()"
    options = {"stdin": PIPE, "stdout": PIPE, "env": os.environ | {"TMPDIR": str(tmp_path)}}

    def started():
        process = Popen([sys.executable, "-u", "-c", script], **options, text=True)
        return process, Path(process.stdout.readline().strip())

    (killed, left), (running, used) = started(), started()
    killed.kill()
    killed.communicate()
    assert left.exists()
    started()[0].communicate("\n")
    assert list(tmp_path.iterdir()) == [used]
    running.communicate("\n")
    assert list(tmp_path.iterdir()) == []
