"""Two-player zero-sum Markov games, as MDPs over joint actions."""
