"""Runs, their evaluation, and what they leave on disk."""
