"""Limits on figures, which are kept by a search over Lagrange multipliers."""
