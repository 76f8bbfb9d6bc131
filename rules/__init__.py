"""Rules and their file format. Only the names in `__all__` are public."""

from oncewatch.rules.errors import UsageError
from oncewatch.rules.model import Episode
from oncewatch.rules.parsing.loader import load_rules
from oncewatch.rules.selectors import Cleared

__all__ = ["Cleared", "Episode", "UsageError", "load_rules"]
