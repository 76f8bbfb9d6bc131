"""The state folder, and the snapshot in it to resume from."""
