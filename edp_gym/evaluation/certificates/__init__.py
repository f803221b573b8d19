"""Bounds on a policy's error, proved in every state, or simulated from the start."""
