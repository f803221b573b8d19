"""Finds a trend or a season in a history. Both tests use ranks, so outliers do not sway them."""

import functools

import numpy as np
from scipy import stats

from edp_gym.aliases import Floats

# A pattern is reported below this p-value, if it explains this share of the variance. Stricter
# values give fewer false alarms, and miss weaker patterns.
_SIGNIFICANCE, _SHARE = 1e-3, 0.1
_LONGEST_SEASON = 366


def trend(history: Floats) -> str | None:
    """The trend, "rising" or "falling", by Spearman's correlation with time."""
    if len(history) < 8 or not np.ptp(history):
        return None
    found = stats.spearmanr(np.arange(len(history)), history)
    if found.pvalue > _SIGNIFICANCE or found.statistic**2 < _SHARE:
        return None
    return "rising" if found.statistic > 0 else "falling"


def season(history: Floats) -> int | None:
    """The most significant seasonal period, by an F-test after removing a quadratic trend."""
    n, time = len(history), np.arange(len(history))
    periods = np.arange(2, min(n // 2, _LONGEST_SEASON) + 1)
    if n < 12:
        return None
    ranks = stats.rankdata(history) / n
    rest = ranks - np.polynomial.Polynomial.fit(time, ranks, 2)(time)
    if (total := rest @ rest) < 1e-12:
        return None
    padded = np.append(rest, np.zeros(_LONGEST_SEASON))
    between = [
        padded[: -(-n // period) * period].reshape(-1, period).sum(axis=0) ** 2 @ shares
        for period, shares in zip(periods.tolist(), _phase_shares(n, len(periods)), strict=True)
    ]
    shares, dof = np.minimum(np.array(between) / total, 1 - 1e-9), n - periods - 2
    ratios = shares / (periods - 1) / ((1 - shares) / dof)
    p_values = stats.f.sf(ratios, periods - 1, dof)
    clear = (p_values * len(periods) < _SIGNIFICANCE) & (shares - (periods - 1) / n > _SHARE)
    if not clear.any():
        return None
    best = np.lexsort((-ratios, np.where(clear, p_values, 1)))[0]
    return int(periods[best])


@functools.lru_cache(4)
def _phase_shares(n: int, count: int) -> list[Floats]:
    """For each period from 2, one over the number of values in each of its phases."""
    return [1 / (n // period + (np.arange(period) < n % period)) for period in range(2, count + 2)]
