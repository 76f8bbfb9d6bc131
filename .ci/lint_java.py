"""Compile the job's Java and the benchmarks' with javac's lint, against Flink's libraries."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from oncewatch.job.runtime.jars import fetch_connector
from oncewatch.job.runtime.jvm import flink_command

ROOT = Path(__file__).parents[1]

# `path` and `classfile` warn about Flink's own jars. Janino, which compiles the job's Java, has no
# generics, and so needs raw types and casts.
LINT = "-Xlint:all,-path,-classfile"
FOLDERS = {"job/runtime/java": f"{LINT},-rawtypes,-unchecked,-cast", "benchmarks/peers": LINT}

classes = os.pathsep.join([flink_command()[-1], str(fetch_connector(None, None))])
with tempfile.TemporaryDirectory() as out:
    for folder, lint in FOLDERS.items():
        options = [lint, "-Werror", "-proc:none", "-cp", classes, "-d", out]
        if subprocess.run(["javac", *options, *sorted((ROOT / folder).rglob("*.java"))]).returncode:
            sys.exit(1)
