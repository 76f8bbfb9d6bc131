"""The Flink functions. Only the names in `__all__` are public; see docs/operator.md."""

from oncewatch.operators.flink.graph import EpisodeStreams, count_episodes

__all__ = ["EpisodeStreams", "count_episodes"]
