"""Models, envs, games and policies from whatever the user passed.

This is the only floor that asks what kind of thing that is.
"""
