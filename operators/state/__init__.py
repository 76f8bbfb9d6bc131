"""Stored state across releases."""
