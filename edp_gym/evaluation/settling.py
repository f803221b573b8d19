"""Tests whether simulated paths have reached their steady state, as an estimate of a gain needs."""

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.criteria.average import hann

# A drift counts if it is so many standard errors, and this share of the spread over time. A window
# lets a little of any cycle through.
_STANDARD_ERRORS, _LEAK = 3.5, 3e-3
# A window's mean may keep this share of a measurement's variance. The burn-in then lasts about five
# autocorrelation times or more.
_SLOW_SHARE = 0.3


class Settling:
    """Geweke's diagnostic, across paths: each measurement's mean, early and late in an episode."""

    def __init__(self, paths: int, steps: int, width: int) -> None:
        self._windows = (steps // 8, steps // 2), (steps // 2, steps)
        self._means, self._squares = np.zeros((2, paths, width)), np.zeros((paths, width))

    def add(self, t: int, paths: Ints, measurements: Floats) -> None:
        late = t >= self._windows[1][0]
        if weight := hann(t, *self._windows[late]):
            where = slice(None) if len(paths) == len(self._squares) else paths
            self._means[int(late), where] += weight * measurements
            self._squares[where] += weight * measurements**2 / 2

    def _drift(self) -> tuple[Floats, Floats]:
        changes = self._means[1] - self._means[0]
        return np.abs(changes.mean(axis=0)), changes.std(axis=0) / np.sqrt(len(changes))

    @property
    def has_settled(self) -> bool:
        drift, error = self._drift()
        second, mean = self._squares.mean(axis=0), self._means.mean(axis=(0, 1))
        spread = np.sqrt(np.maximum(second - mean**2, 0) + 1e-12 * second)
        # Few paths can hide a drift, but not that each wanders slowly.
        over_time = second - (self._means.mean(axis=0) ** 2).mean(axis=0)
        between_windows = error**2 * len(self._squares) / 2
        mixes = between_windows <= _SLOW_SHARE * over_time + 1e-12 * second
        return bool(((drift <= _STANDARD_ERRORS * error + _LEAK * spread) & mixes).all())

    @property
    def bias(self) -> float:
        """The first measurement's drift beyond one standard error, which is too small to fail."""
        drift, error = self._drift()
        return float(max(drift[0] - error[0], 0))
