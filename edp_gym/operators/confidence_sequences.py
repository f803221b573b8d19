"""Bounds on means that hold at all sample sizes at once. docs/proofs.md has the proof.

A gambler stakes λ on each sample Z falling short of m, and so holds Π(1 + λ(m − Zᵢ)). If m is the
mean, that is a fair game, and by Ville's inequality it ever reaches 1/α with probability at most α.
So any m at which it has done so is above the mean.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats

# The stakes are STRIDEʲ / scale, from the least to the most. Each takes its own share of α.
STRIDE, LEAST_STAKE, MOST_STAKE = 2 ** (1 / 8), 2.0**-28, 2.0**11
STAKES = 8 * (28 + 11) + 1


class Spread(NamedTuple):
    """How each set of draws lies about its centres.

    Attributes:
        variance: the mean squared deviation.
        seen: no deviation was above this.
        room: and none can be above this.
    """

    counts: Floats
    variance: Floats
    seen: Floats
    room: Floats


def margins(spread: Spread, odds: float, scale: float) -> tuple[Floats, Floats]:
    """How far each true mean can be above its sample mean, and about which stake shows that.

    Each fails with chance 1/`odds`. A margin is ∞ where the draws are too few.
    """
    counts, variance, seen, room = spread
    with np.errstate(all="ignore"):
        # Some stake of the list is within a stride below any that is chosen here.
        cost = STRIDE * np.log(odds * STAKES) / counts
        # The best stake follows the variance, unless an outcome not yet seen could ruin it.
        limit = np.maximum(1.001 * seen + np.sqrt(variance / (2 * cost)), room)
        stakes = 1 / np.maximum(limit, scale / MOST_STAKE)
        # log(1 + x) ≥ x − g·x² wherever x ≥ −loss.
        loss = np.maximum(stakes * seen, 0.01)
        g = (-loss - np.log1p(-loss)) / loss**2
        needed = cost + g * stakes**2 * variance
        found = 2 * needed / (1 + np.sqrt(1 - 4 * g * needed)) / stakes
        shown = (found < np.inf) & (stakes * scale >= LEAST_STAKE)
    return np.where(shown, found, np.inf), np.where(shown, stakes, 0)
