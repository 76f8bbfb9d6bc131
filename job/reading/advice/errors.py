"""Errors about a file that come with all of its fixes."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from oncewatch.job.reading.files import FileReader, Piece
from oncewatch.rules.errors import UsageError


def advised(reader: FileReader, path: Path) -> Iterator[Piece]:
    try:
        yield from reader.read(path)
    except UsageError as error:
        raise with_fixes(error, reader, path) from None


def with_fixes(error: UsageError, reader: FileReader, path: Path) -> UsageError:
    """Only an error that a flag could settle is worth opening the file again for."""
    from oncewatch.job.reading.advice.survey import Survey

    if not any(word in str(error) for word in ("--", "column", "no record")):
        return error
    try:
        survey = Survey(path, reader.options, reader.locator)
    except UsageError:
        return error
    if not survey.flags:
        return error
    doubts = [f"- {doubt}" for doubt in survey.doubts]
    return UsageError("\n".join([str(error), *doubts, f"Try adding: {shlex.join(survey.flags)}"]))
