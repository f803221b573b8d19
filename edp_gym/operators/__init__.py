"""Compiled backups, rollouts, matrix games and exact solutions."""
