"""From a sales history to an ordering plan, its costs, its backtest and its pictures."""
