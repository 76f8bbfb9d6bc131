"""The stages of the command's job, which count and judge a batch of keys at a time."""
