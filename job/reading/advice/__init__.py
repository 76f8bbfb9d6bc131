"""What a sample of a file suggests about how to read it."""
