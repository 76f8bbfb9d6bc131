"""The few Java classes that the job needs where PyFlink has no hook for Python.

They are compiled at their first use by Janino, which is inside Flink, so that installing needs no
compiler. Janino knows neither generics nor lambdas, hence their raw types.
"""

import hashlib
import os
import shutil
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from pyflink.datastream import StreamExecutionEnvironment
from pyflink.java_gateway import get_gateway

from oncewatch.job.runtime.host import cache_folder
from oncewatch.job.runtime.scratch import scratch_folder

_SOURCES = Path(__file__).with_name("java")


def compile_glue(part: str, folder: Path) -> None:
    """Compile one of the folders under `java/`."""
    gateway = get_gateway()
    java, janino = gateway.jvm.java, gateway.jvm.org.codehaus.janino
    compiler = janino.Compiler()
    loader = java.lang.Thread.currentThread().getContextClassLoader()
    compiler.setIClassLoader(janino.ClassLoaderIClassLoader(loader))
    compiler.setDestinationDirectory(java.io.File(str(folder)), True)
    compiler.setTargetVersion(8)
    sources = sorted((_SOURCES / part).glob("*.java"))
    files = gateway.new_array(java.io.File, len(sources))
    for index, source in enumerate(sources):
        files[index] = java.io.File(str(source))
    compiler.compile(files)


@cache
def _jar(part: str) -> str:
    """Return the URL of a part's jar, which is kept in the cache if that can be written."""
    sources = b"".join(path.read_bytes() for path in sorted((_SOURCES / part).glob("*.java")))
    name = f"oncewatch-{part}-{hashlib.sha256(sources).hexdigest()[:16]}.jar"
    if os.access(cached := cache_folder() / "glue" / name, os.R_OK):
        return cached.resolve().as_uri()
    folder = scratch_folder() / part
    folder.mkdir()
    compile_glue(part, folder)
    with zipfile.ZipFile(folder / name, "w") as archive:
        for compiled in folder.rglob("*.class"):
            archive.write(compiled, compiled.relative_to(folder))
    with suppress(OSError):
        cached.parent.mkdir(parents=True, exist_ok=True)
        draft = cached.with_suffix(f".{os.getpid()}")
        shutil.copy(folder / name, draft)
        draft.rename(cached)
    return (folder / name).as_uri()


def load_glue(part: str) -> Any:
    """Return the classes' package, for use in this command."""
    from pyflink.util.java_utils import add_jars_to_context_class_loader

    add_jars_to_context_class_loader([_jar(part)])
    return get_gateway().jvm.oncewatch


def add_glue(env: StreamExecutionEnvironment, part: str) -> Any:
    """Return the classes' package, and send them along with the job."""
    env.add_jars(_jar(part))
    return get_gateway().jvm.oncewatch
