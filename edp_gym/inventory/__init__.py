"""The truncated newsvendor: its dynamics, its Bellman operator, and plans from sales files."""
