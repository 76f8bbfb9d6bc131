"""From occurrences to incidents: their groups, windows and thresholds."""
