"""Replacements for NumPy's `Generator`: inverse transform sampling, and outcome enumeration."""
