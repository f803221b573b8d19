"""A policy as a module that needs only NumPy."""
