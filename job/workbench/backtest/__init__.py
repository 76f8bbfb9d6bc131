"""`oncewatch backtest`: what rules would have done with a history, without Java."""
