"""Starting Flink, with its options, its libraries and the job's Java classes."""
