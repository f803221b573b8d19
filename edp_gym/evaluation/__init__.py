"""How good a policy is: exact and Monte Carlo scores, comparisons and certificates."""
