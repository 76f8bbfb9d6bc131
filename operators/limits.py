"""The bounds that all operators share."""

FOREVER = 1 << 62
"""A time that never comes. Its negative lies before all others."""

EARLIEST_MS, LATEST_MS = -62_135_000_000_000, 253_402_000_000_000
"""An event lies between the years 1 and 9999."""

MAX_PENDING = 5_000_000
"""The default limit on the entries that a job keeps for one location."""


MAX_LOCATION_CHARS = 500
