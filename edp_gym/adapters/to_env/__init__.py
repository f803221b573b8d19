"""A model or a game as an env."""
