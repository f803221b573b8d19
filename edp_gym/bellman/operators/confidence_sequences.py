"""Confidence sequences: bounds on means that hold at all sample sizes at once.

For a betting fraction λ, Π(1 + λ(m − Zᵢ)) is a betting martingale if m is the mean of the Zᵢ. By
Ville's inequality it ever reaches 1/α with probability at most α. So any m at which it has done so
is an upper confidence bound. docs/proofs.md has the proof.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats

# The betting fractions λ form a geometric grid, in units of 1/scale. Each takes a share of α, so a
# finer or wider grid comes nearer to the best λ, but loosens the union bound.
GRID_RATIO, MIN_LAMBDA, MAX_LAMBDA = 2 ** (1 / 8), 2.0**-28, 2.0**11
GRID_SIZE = 8 * (28 + 11) + 1


class Spread(NamedTuple):
    """Statistics of each set of draws, as deviations from their centres.

    Attributes:
        variance: the mean squared deviation.
        max_seen: the largest deviation observed.
        max_possible: the largest deviation that there can be.
    """

    counts: Floats
    variance: Floats
    max_seen: Floats
    max_possible: Floats


def margins(spread: Spread, odds: float, scale: float) -> tuple[Floats, Floats]:
    """How far each true mean can be above its sample mean, and about which λ shows that.

    Each fails with probability 1/`odds`. A margin is ∞ where the draws are too few.
    """
    counts, variance, max_seen, max_possible = spread
    with np.errstate(all="ignore"):
        # The grid has a λ within one ratio below any that is chosen here.
        cost = GRID_RATIO * np.log(odds * GRID_SIZE) / counts
        # The best λ follows the variance, unless an unseen outcome could make a factor negative.
        limit = np.maximum(1.001 * max_seen + np.sqrt(variance / (2 * cost)), max_possible)
        lambdas = 1 / np.maximum(limit, scale / MAX_LAMBDA)
        # log(1 + x) ≥ x − g·x² wherever x ≥ −loss.
        loss = np.maximum(lambdas * max_seen, 0.01)
        g = (-loss - np.log1p(-loss)) / loss**2
        needed = cost + g * lambdas**2 * variance
        widths = 2 * needed / (1 + np.sqrt(1 - 4 * g * needed)) / lambdas
        valid = (widths < np.inf) & (lambdas * scale >= MIN_LAMBDA)
    return np.where(valid, widths, np.inf), np.where(valid, lambdas, 0)
