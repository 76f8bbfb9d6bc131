"""Errors about a file that come with all of its fixes."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from oncewatch.job.reading.files import FileReader, Piece
from oncewatch.rules.errors import FlagError, UsageError


def advised(reader: FileReader, path: Path) -> Iterator[Piece]:
    try:
        yield from reader.read(path)
    except FlagError as error:
        raise with_fixes(error, reader, path) from None


def with_fixes(error: FlagError, reader: FileReader, path: Path) -> UsageError:
    """Look at the file again, and add the flags that it needs to the message."""
    from oncewatch.job.reading.advice.survey import Survey

    try:
        survey = Survey(path, reader.options, reader.locator)
    except UsageError:
        return error
    if not survey.flags:
        return error
    doubts = [f"- {doubt}" for doubt in survey.doubts]
    return UsageError("\n".join([str(error), *doubts, f"Try adding: {shlex.join(survey.flags)}"]))
