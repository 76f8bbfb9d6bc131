"""All that a checkpoint holds: each state's name, its codec, and migrations of earlier formats."""
