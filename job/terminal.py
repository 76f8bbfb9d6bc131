"""Printing. Whatever came from the input is shown as text: never as markup or a control code."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

_CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_WIDTH_OF_A_PIPE = 160


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_OF_A_PIPE
    return console


def plain(text: object, style: str = "") -> Text:
    return Text(_CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(text)), style)


def say(text: str = "", style: str = "") -> None:
    _console().print(plain(text, style), soft_wrap=True)


def warn(text: str, label: str = "warning", style: str = "yellow") -> None:
    _console(stderr=True).print(Text.assemble((f"{label}: ", style), plain(text)), soft_wrap=True)


def note(text: str) -> None:
    warn(text, "note", "cyan")


def place_text(place: Mapping[str, str]) -> str:
    return ", ".join(f"{column} {value}" for column, value in place.items()) or "whole stream"


def show_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table. Columns of whole numbers are set to the right."""
    listed = list(rows)
    table = Table(
        title=plain(title, "bold"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for index, header in enumerate(headers):
        numbers = any(isinstance(row[index], int) for row in listed)
        table.add_column(header, justify="right" if numbers else "left", overflow="fold")
    for row in listed:
        cells = (f"{cell:,}" if isinstance(cell, int) else cell for cell in row)
        table.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in cells))
    _console().print(table)


class Meter:
    """Shows how far a long step has come: as a bar on a terminal, else as a line now and then."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._task = progress.add_task("", total=None)
        self._next_line = progress.get_time() + 10

    def update(self, text: str, fraction: float | None = None) -> None:
        if fraction is None:
            self._progress.tasks[0].total = None
        else:
            self._progress.update(self._task, total=1, completed=min(fraction, 0.999))
        self._progress.update(self._task, description=text)
        if self._progress.disable and self._progress.get_time() >= self._next_line:
            self._next_line = self._progress.get_time() + 10
            self._progress.console.print(text if fraction is None else f"{text} ({fraction:.0%})")


@contextmanager
def meter() -> Iterator[Meter]:
    console = _console(stderr=True)
    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    with Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ) as progress:
        yield Meter(progress)
