"""The truncated newsvendor: its dynamics and its Bellman operator."""
