"""`tune`: the best parameters of a rule."""
