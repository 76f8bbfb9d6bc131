"""What `count_episodes` needs of the user's Flink environment."""

import os
import sys
from pathlib import Path
from typing import Any

from pyflink.datastream import DataStream, StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway
from pyflink.util.java_utils import is_local_deployment

from oncewatch.job.runtime.host import check_libpython, package_folders
from oncewatch.rules.errors import UsageError


def environment_of(alarms: DataStream) -> StreamExecutionEnvironment:
    """Return the stream's environment, once it is fit to run the operators in thread mode."""
    java_env = alarms._j_data_stream.getExecutionEnvironment()
    _refuse_batch_mode(java_env, alarms._j_data_stream.getTransformation())
    _find_python(java_env.getConfiguration())
    # The constructor would start one more of PyFlink's loopback servers.
    env: StreamExecutionEnvironment = object.__new__(StreamExecutionEnvironment)
    env._j_stream_execution_environment = java_env
    return env


def _refuse_batch_mode(java_env: Any, transformation: Any) -> None:
    """That mode sorts by key and keeps one key's state, where a bundle has many keys."""
    mode = java_env.getConfiguration().getString("execution.runtime-mode", "STREAMING").upper()
    is_unbounded = any(
        str(step.getBoundedness()) != "BOUNDED"
        for last in (transformation, *java_env.getTransformations())
        for step in (last.getTransitivePredecessors() if mode == "AUTOMATIC" else ())
        if "getBoundedness" in dir(step)
    )
    if mode != "STREAMING" and not is_unbounded:
        picked = "" if mode == "BATCH" else ", which AUTOMATIC picks for a bounded source"
        raise UsageError(
            f"count_episodes cannot run in BATCH mode{picked}; call "
            "env.set_runtime_mode(RuntimeExecutionMode.STREAMING), which reads bounded input too"
        )


def _find_python(configuration: Any) -> None:
    """The interpreter inside the JVM finds no virtual environment by itself."""
    options = get_gateway().jvm.org.apache.flink.python.PythonOptions
    executable = configuration.getString(options.PYTHON_EXECUTABLE.key(), "")
    if is_local_deployment(configuration) and executable in ("", sys.executable):
        check_libpython()
        configuration.set(options.PYTHON_EXECUTABLE, sys.executable)
        folders = package_folders()
    else:
        folders = package_folders(executable) if Path(executable).is_absolute() else []
    given = configuration.getString(options.PYTHON_PATH.key(), "").split(os.pathsep)
    if path := os.pathsep.join(dict.fromkeys(filter(None, [*given, *folders]))):
        configuration.set(options.PYTHON_PATH, path)
