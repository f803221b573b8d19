"""Optimality criteria: discounted, total, average and finite-horizon reward."""
