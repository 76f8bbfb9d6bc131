"""The Flink functions around the counter and the judge."""
