"""Gymnasium envs as models: ways to put one in a state, and checks that they work."""
