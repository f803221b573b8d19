"""How good a policy is, exactly or by Monte Carlo, and the dual bound on the optimum."""
