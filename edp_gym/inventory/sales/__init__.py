"""Reads sales files into demand histories."""
