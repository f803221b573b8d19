"""Limits on metrics, which are kept by a search over Lagrange multipliers."""
