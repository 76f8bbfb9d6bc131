"""A seeded network and a live job without Flink, held against a replay at the true times."""
