"""From whatever the user passed to models, envs, games and policies, and from models to envs.

This is the only layer that asks what kind of thing that is.
"""
