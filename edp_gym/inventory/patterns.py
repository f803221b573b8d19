"""Finds a trend or a season in a history. Both tests use ranks, so outliers do not sway them."""

import numpy as np
from scipy import fft, special

from edp_gym.aliases import Floats, Ints

# A pattern is reported below this p-value, if it explains this share of the variance. Stricter
# values give fewer false alarms, and miss weaker patterns.
_SIGNIFICANCE, _SHARE = 1e-3, 0.1
_LONGEST_SEASON = 366


def trend(history: Floats) -> str | None:
    """The trend, "rising" or "falling", by Spearman's correlation with time."""
    if (n := len(history)) < 8 or not np.ptp(history):
        return None
    correlation = np.corrcoef(np.arange(n), _ranks(history))[0, 1]
    share = min(correlation**2, 1 - 1e-12)
    if share < _SHARE or special.fdtrc(1, n - 2, (n - 2) * share / (1 - share)) > _SIGNIFICANCE:
        return None
    return "rising" if correlation > 0 else "falling"


def season(history: Floats) -> int | None:
    """The most significant seasonal period, by an F-test after removing a quadratic trend."""
    if (n := len(history)) < 12:
        return None
    ranks, powers = _ranks(history) / n, np.vander(np.linspace(-1, 1, n), 3)
    rest = ranks - powers @ np.linalg.solve(powers.T @ powers, powers.T @ ranks)
    if (total := rest @ rest) < 1e-12:
        return None
    tried = periods = np.arange(2, min(n // 2, _LONGEST_SEASON) + 1)
    for between in (_most_between, _between):  # the quick bound rules out nearly all periods
        shares, dof = np.minimum(between(rest, periods) / total, 1 - 1e-9), n - periods - 2
        ratios = shares / (periods - 1) / ((1 - shares) / dof)
        p_values = special.fdtrc(periods - 1, dof, ratios)
        clear = (p_values * len(tried) < _SIGNIFICANCE) & (shares - (periods - 1) / n > _SHARE)
        if not len(periods := periods[clear]):
            return None
    return int(periods[np.lexsort((-ratios[clear], p_values[clear]))[0]])


def _ranks(history: Floats) -> Floats:
    """Ties share their mean rank. SciPy's and pandas' overhead would add much to a plan's time."""
    _, places, counts = np.unique(history, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[places])


def _between(values: Floats, periods: Ints) -> Floats:
    """For each period, the sum of squares between its phases."""
    phases = (np.arange(len(values)) % period for period in periods)
    return np.array([np.bincount(own, values) ** 2 @ (1 / np.bincount(own)) for own in phases])


def _most_between(values: Floats, periods: Ints) -> Floats:
    """A bound on that. The phases' squared sums add up to the autocorrelation at whole periods."""
    n = len(values)
    lagged = fft.irfft(np.abs(fft.rfft(values, 2 * n)) ** 2)
    counts = (n - 1) // periods
    starts = np.cumsum(counts) - counts
    lags = np.repeat(periods, counts) * (np.arange(counts.sum()) - np.repeat(starts, counts) + 1)
    return np.asarray((lagged[0] + 2 * np.add.reduceat(lagged[lags], starts)) / (n // periods))
