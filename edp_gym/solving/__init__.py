"""`solve`, `certify` and `tune`, which choose agents and train them."""
