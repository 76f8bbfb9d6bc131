"""A run that failed for a reason other than a mistake in the call."""

import re
from collections.abc import Mapping
from typing import Any


class RunError(Exception):
    """Carries a message fit to print without a stack trace."""


def root_cause(error: BaseException | str) -> str:
    """Return the last line of the deepest cause in a Java or Python trace."""
    lines = [line for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    if any("loadedLibraryNames" in line for line in lines):
        return "a TaskManager cannot load Python a second time; prepare it with docker/setup.sh"
    causes = [line for line in lines if line.startswith("Caused by: ")]
    causes = causes or [line for line in lines if re.match(r"(: )?[\w.$]+(Exception|Error)", line)]
    return (causes or lines)[-1].removeprefix("Caused by").removeprefix(": ")


def java_cause(error: Any) -> str:
    """Return the deepest cause of an error that Py4J raised."""
    cause = error.java_exception
    while cause.getCause() is not None:
        cause = cause.getCause()
    return f"{cause.getClass().getSimpleName()}: {cause.getMessage()}"


def redact(text: str, options: Mapping[str, str]) -> str:
    """Hide every word of a secret setting, since a parser may quote any piece of it."""
    for key, value in options.items():
        if re.search(r"password|secret|jaas|token|\.key$", key):
            for word in re.findall(
                r"""[^\s"'=;]{3,}""", value.partition("=")[2] if "jaas" in key else value
            ):
                text = text.replace(word, "***")
    return text
