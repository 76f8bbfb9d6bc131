"""What a live job is doing: its own account, the `status` command and the live page."""
