"""Confidence intervals for the mean of independent draws. Each side misses with probability δ/2."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.bellman.operators.confidence_sequences import Spread, margins


class Estimate(NamedTuple):
    """The true mean is from `mean` − `below` to `mean` + `above`."""

    mean: float
    below: float
    above: float


def mean_and_margin(draws: Floats, delta: float) -> tuple[float, float]:
    """Student's interval, for error bars."""
    error = np.std(draws, ddof=1) / np.sqrt(len(draws))
    return float(np.mean(draws)), float(_student(len(draws), delta) * error)


def _student(count: int, delta: float) -> float:
    from scipy.special import stdtrit

    return float(-stdtrit(count - 1, delta / 2))


def allowing_for_skew(draws: Floats, delta: float) -> Estimate:
    """Student's interval with the Cornish-Fisher term for skewness.

    A sample that misses has usually missed the long tail, and so shows little of the skew. Each
    side therefore allows for more than the sample shows, which costs little with many draws.
    """
    (mean, margin), count = mean_and_margin(draws, delta), len(draws)
    if not margin:
        return Estimate(mean, 0.0, 0.0)
    t, skew = _student(count, delta), float(np.mean(((draws - mean) / np.std(draws)) ** 3))
    shift = (2 * t**2 + 1) / (6 * np.sqrt(count)) / t
    below, above = (margin * (1 + shift * max(3 + 3 * side * skew, 0)) for side in (-1, 1))
    return Estimate(mean, float(below), float(above))


def within_limits(draws: Floats, delta: float, low: float, high: float) -> Estimate:
    """By a confidence sequence, with no approximation, for draws that stay within these limits."""
    mean, sides = float(np.mean(draws)), []
    for deviations, possible in ((mean - draws, mean - low), (draws - mean, high - mean)):
        spread = Spread(*np.array([len(draws), np.var(draws), deviations.max(), possible]))
        sides.append(max(min(float(margins(spread, 2 / delta, high - low or 1)[0]), possible), 0))
    return Estimate(mean, *sides)
