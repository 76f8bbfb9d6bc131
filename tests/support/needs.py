"""What some tests need from outside: absent, they skip, or fail under CI=true."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def lacking(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def shared(name):
    path = ROOT.parent / "shared" / name
    return path if path.exists() else lacking(f"needs ../shared/{name}")


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or lacking(f"needs {name}")
