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
Config = Annotated[str | None, option("FILE", "These settings as YAML; flags win.")]
Map = Annotated[
    list[str] | None,
    option(
        "NAME=COLUMN", "Where time, alarm, id, severity or a location is. Repeatable.", _READING
    ),
]
TimeUnit = Annotated[str | None, option("s|ms|us|ns", "The unit of numeric times.", _READING)]
Timezone = Annotated[
    str | None, option("ZONE", "For times without a zone. Default: UTC.", _READING)
]
DateOrder = Annotated[str | None, option("dmy|mdy|ymd", "For dates like 05/03/2024.", _READING)]
Encoding = Annotated[str | None, option("NAME", "The text encoding, such as gbk.", _READING)]
Sheet = Annotated[str | None, option("NAME", "The workbook's sheet.", _READING)]
ClearWhen = Annotated[
    list[str] | None, option("COLUMN=VALUE", "Marks a record as a clear. Repeatable.", _READING)
]
Preset = Annotated[str | None, option("tmf642|ves|rfc8632", "A standard's JSON.", _READING)]
