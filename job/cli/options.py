"""The flags that several commands share. They stay text here: `settings` parses them."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from oncewatch.job.config import REPEATABLE


def option(metavar: str, text: str, panel: str | None = None, name: str | None = None) -> Any:
    names = [name] if name else []
    return typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


Rules = Annotated[
    str | None,
    option("FILE", "A rule file, a folder of them, or a pack such as network or telecom."),
]
Input = Annotated[
    list[str] | None, option("PATH", "A file, folder, glob or kafka://HOST:PORT/TOPIC. Repeatable.")
]
Files = Annotated[list[str] | None, option("PATH", "A file, folder or glob. Repeatable.")]
Inventory = Annotated[str | None, option("FILE", "A table with one column per location level.")]
Maintenance = Annotated[str | None, option("FILE", "A table of planned work: start, end, where.")]
Topology = Annotated[str | None, option("FILE", "A table of the links between nodes.")]
Core = Annotated[
    list[str] | None, option("NODE", "A node that the network is reached from. Repeatable.")
]
KafkaJar = Annotated[str | None, option("FILE", "Flink's Kafka connector.", "Flink")]
SchemaRegistry = Annotated[
    str | None, option("URL", "For Avro on Kafka. It may have a login.", "Reading")
]
SchemaRegistryCa = Annotated[str | None, option("FILE", "Its private CA, as PEM.", "Reading")]
Config = Annotated[str | None, option("FILE", "These settings as YAML; flags win.")]
PageHost = Annotated[
    str | None, option("ADDRESS", "Serve the page there. Default: loopback.", "Live")
]
PageUrl = Annotated[
    str | None, option("URL", "Where people reach the page; alerts link to it.", "Live")
]


_READING_OPTIONS = {
    "map": ("NAME=COLUMN", "Where time, alarm, id, severity, cleared_at or a location is."),
    "time_unit": ("s|ms|us|ns|excel", "The unit of numeric times."),
    "timezone": ("ZONE", "For times without a zone. Default: UTC."),
    "zone": ("NAME=ZONE", "What a zone's name in a time means, as in IST=Asia/Kolkata."),
    "date_order": ("dmy|mdy|ymd", "For dates like 05/03/2024."),
    "encoding": ("NAME", "The text encoding, such as gbk."),
    "sheet": ("NAME", "A workbook's sheet."),
    "clear_when": ("COLUMN=VALUE", "Marks a clear, as does COLUMN~PATTERN."),
    "ignore_when": ("COLUMN=VALUE", "Marks a record to pass over, as does COLUMN~PATTERN."),
    "pair": ("RAISE=CLEAR", "Two names of one alarm."),
    "preset": ("NAME", "syslog, snmptrapd, or a standard's JSON: tmf642, ves, 3gpp, rfc8632."),
    "extract": ("COLUMN=PATTERN", "Its named groups become columns."),
    "year": ("YYYY", "That of the first line, if times have none."),
    "inventory_map": ("NAME=COLUMN", "As --map, for the inventory alone."),
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that say how to read, in place of its `**reading`.

    Typer takes a command's flags from its signature. Their values are in its context.
    """
    signature = inspect.signature(command)
    *parameters, _ = signature.parameters.values()
    for name, (metavar, text) in _READING_OPTIONS.items():
        kind, more = (list[str], " Repeatable.") if name in REPEATABLE else (str, "")
        annotation = Annotated[kind | None, option(metavar, text + more, "Reading")]  # type: ignore[valid-type]
        command.__annotations__[name] = annotation
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    vars(command)["__signature__"] = signature.replace(parameters=parameters)
    return command
