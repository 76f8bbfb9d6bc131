"""The kinds of wrong clock. Each gives its error in milliseconds, before and after it changes."""

from tests.support.outages import HOUR, YEAR

MINUTE = 60_000
CLOCKS = {
    "right": (0, 0),
    "behind": (-HOUR, -HOUR),
    "just-behind": (-3 * MINUTE, -3 * MINUTE),
    "ahead": (26 * HOUR, 26 * HOUR),
    "steps-back": (0, -HOUR),
    "steps-just-back": (0, -3 * MINUTE),
    "steps-ahead": (0, HOUR),
    "reset": (0, -50 * YEAR),
    "corrected-ahead": (-2 * HOUR, 0),
    "corrected-back": (7 * MINUTE, 0),
    "wrong-year": (YEAR, 0),
}
