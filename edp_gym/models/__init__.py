"""Models of MDPs and Markov games: transition tables and step functions."""
