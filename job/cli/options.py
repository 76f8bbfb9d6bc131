"""The flags that several commands share. They stay text here: `settings` parses them."""

from typing import Annotated, Any

import typer


def option(metavar: str, text: str, panel: str | None = None, name: str | None = None) -> Any:
    names = [name] if name else []
    return typer.Option(
        *names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


_READING = "Reading"

Rules = Annotated[
    str | None, option("FILE", "A rule file, or a pack: telecom, telecom-down-now, network.")
]
Input = Annotated[
    list[str] | None, option("PATH", "A file, folder, glob or kafka://HOST:PORT/TOPIC. Repeatable.")
]
Files = Annotated[list[str] | None, option("PATH", "A file, folder or glob. Repeatable.")]
Inventory = Annotated[str | None, option("FILE", "A table with one column per location level.")]
Maintenance = Annotated[str | None, option("FILE", "A table of planned work: start, end, where.")]
Config = Annotated[str | None, option("FILE", "These settings as YAML; flags win.")]
Map = Annotated[
    list[str] | None,
    option(
        "NAME=COLUMN",
        "Where time, alarm, id, severity, cleared_at or a location is. Repeatable.",
        _READING,
    ),
]
TimeUnit = Annotated[str | None, option("s|ms|us|ns|excel", "The unit of numeric times.", _READING)]
Timezone = Annotated[
    str | None, option("ZONE", "For times without a zone. Default: UTC.", _READING)
]
DateOrder = Annotated[str | None, option("dmy|mdy|ymd", "For dates like 05/03/2024.", _READING)]
Encoding = Annotated[str | None, option("NAME", "The text encoding, such as gbk.", _READING)]
Year = Annotated[
    str | None, option("YYYY", "That of the first line, if times have none.", _READING)
]
Sheet = Annotated[list[str] | None, option("NAME", "A workbook's sheet. Repeatable.", _READING)]
Extract = Annotated[
    list[str] | None,
    option("COLUMN=PATTERN", "Its named groups become columns. Repeatable.", _READING),
]
Pair = Annotated[
    list[str] | None, option("RAISE=CLEAR", "Two names of one alarm. Repeatable.", _READING)
]
ClearWhen = Annotated[
    list[str] | None,
    option("COLUMN=VALUE", "Marks a clear, as does COLUMN~PATTERN. Repeatable.", _READING),
]
Preset = Annotated[
    str | None,
    option("NAME", "syslog, snmptrapd, or a standard's JSON: tmf642, ves, rfc8632.", _READING),
]
PageHost = Annotated[
    str | None, option("ADDRESS", "Serve the page there. Default: loopback.", "Live")
]
PageUrl = Annotated[
    str | None, option("URL", "Where people reach the page; alerts link to it.", "Live")
]
