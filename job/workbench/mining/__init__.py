"""Discovering episodes in an alarm history."""
