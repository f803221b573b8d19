"""The inventory planner: from a sales file to an ordering policy, its costs and its backtest."""
