"""The commands and the Flink job behind them. Of these, only `backtest` is a public interface."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oncewatch.job.workbench.backtest.api import backtest

__all__ = ["backtest"]


def __getattr__(name: str) -> Any:
    """Arrow is slow to load, and not every command needs it."""
    if name != "backtest":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from oncewatch.job.workbench.backtest.api import backtest

    return backtest
