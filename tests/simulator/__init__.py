"""A seeded network, broker and live job without Flink, held against the replay."""
