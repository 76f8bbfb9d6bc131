"""From records in named columns to events."""
