"""From alarms to occurrences: where each alarm lies, which rules see it, and what they count."""
