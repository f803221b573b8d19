"""Bounds on a policy's error, proved from samples."""
