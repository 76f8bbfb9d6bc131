"""How to read the input, and the limits on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from oncewatch.job.reading.presets import PRESETS
from oncewatch.rules.names import fold

MAX_RECORD_BYTES = 1 << 20
MAX_LINE_BYTES = 32 << 20
MAX_JSON_DEPTH = 64
MAX_WORKBOOK_BYTES = 1 << 30
MAX_WORKBOOK_CELLS = 50_000_000
MAX_PATTERN_CHARS = 4000
MAX_ARCHIVE_FILES = 10_000
MAX_ARCHIVE_BYTES = 16 << 30
MAX_ARCHIVE_RATIO = 200

TOO_LONG = f"the record is longer than the limit of {MAX_RECORD_BYTES >> 20} MiB"

Pairs = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class ReadOptions:
    """The reading flags. `maps` goes from a folded name to the input's column.

    `clear_when` and `ignore_when` have columns with values, and the `patterns` and `extract` with
    patterns. `pair` has the names of raises with those of their clears, and `zone` the names of
    zones with what they mean.
    """

    maps: Mapping[str, str] = field(default_factory=dict)
    time_unit: str | None = None
    timezone: str = "UTC"
    date_order: str | None = None
    year: int | None = None
    encoding: str | None = None
    sheet: tuple[str, ...] = ()
    clear_when: Pairs = ()
    clear_patterns: Pairs = ()
    pair: Pairs = ()
    extract: Pairs = ()
    preset: str | None = None
    zone: Pairs = ()
    ignore_when: Pairs = ()
    ignore_patterns: Pairs = ()
    inventory_map: Pairs = ()

    @property
    def reads_lines(self) -> bool:
        if self.preset:
            return PRESETS[self.preset].events is None
        return any(fold(column) == "line" for column, _ in self.extract)

    @property
    def has_ids(self) -> bool:
        return "id" in self.maps or "id" in self.preset_roles

    @property
    def preset_roles(self) -> tuple[str, ...]:
        return PRESETS[self.preset].roles if self.preset else ()

    @property
    def reference(self) -> tuple[str, ...]:
        return PRESETS[self.preset].reference if self.preset else ()
