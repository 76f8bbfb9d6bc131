"""`count_episodes`: the job's graph between a source and sinks of the user's own."""
