"""The Flink functions. Only the names in `__all__` are public; see docs/operator.md."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oncewatch.job.datastream.api import EpisodeStreams, count_episodes

__all__ = ["EpisodeStreams", "count_episodes"]


def __getattr__(name: str) -> Any:
    """Load the public names at their first use. They build a graph of this package's functions."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from oncewatch.job.datastream import api

    return getattr(api, name)
