"""Auto-batching: runs a step in Python on many states at once, with NumPy arrays as numbers."""
