"""Bellman backups, linear solvers, matrix games and confidence sequences."""
