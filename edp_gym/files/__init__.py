"""Reads spreadsheets into cells, and writes files for other programs."""
