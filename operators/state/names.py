"""The name of every keyed state. Checkpoints find state by its name, so none may ever change.

docs/state.md describes what each one holds.
"""

import json
from collections.abc import Iterable

from oncewatch.rules.model import Rule

# The count stage. By location:
LOCATION = "ledger"
OCCMAP, DEADLINES, STANDING, SPANS = "occmap/", "deadlines/", "standing/", "spans/"
"""Each is followed by a rule's `list_name`, and is a `ListState`."""

# The incident stage. By group:
GROUP, WINDOWS = "docket", "windows"

# The cause stage. By an incident's id, and under the first routing key:
OPEN_INCIDENT, CAUSE_TIME = "open-incident", "time"

# Every stage. By key group:
REORDER_BUFFER, IS_CURRENT, FRONT = "waiting", "current", "front"
GENERATIONS, RULE_LISTS = "lives", "watches"

# The other operators of a live job:
DELIVERY = "case"
FILES, DATE_ORDER, LOOKS = "files", "date-order", "looks"
RAISES = "raises"
REVISION = "revision"
BOARD = "board"

# Only in earlier formats:
OLD_RULES, OLD_LANES, OLD_PENDING, OLD_SCHEDULE = "rules", "lanes", "pending", "schedule"
OLD_BUFFER = "buffer"


def list_name(state_id: str) -> str:
    """Return what a rule's lists are called after their prefix, unless it has taken over others."""
    return json.dumps(state_id)[1:-1]


def list_names(rules: Iterable[Rule]) -> dict[str, str]:
    return {rule.state_id: list_name(rule.state_id) for rule in rules}
