"""The mathematics of dynamic programming: Bellman operators, and the criteria that use them."""
