"""Following a folder."""
