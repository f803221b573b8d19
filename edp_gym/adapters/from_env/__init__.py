"""A user's env as a model: ways to put it in a state, and checks that they work."""
