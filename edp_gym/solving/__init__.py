"""`solve` and `certify`, which choose agents and train them."""
