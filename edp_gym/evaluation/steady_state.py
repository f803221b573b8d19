"""Whether simulated paths have reached their steady state, and their reward per unit of time."""

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.criteria.average import hann
from edp_gym.errors import ModelError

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


# A path has a rate of its own if the times of its halves differ by no more than about this share of
# their sum. More would leave a bias that the jackknife does not remove.
_STEADY_SHARE = 0.15
_COVARIANCE_ERRORS = 3.5


def long_run_rates(rewards: Floats, times: Floats, going: Bools) -> tuple[Floats, bool]:
    """Draws of the gain, and whether the paths were long enough for them.

    Paths may settle at different rates, and the gain is then the mean of those. If the paths are
    too short to have a rate each, they are pooled, which is right only if they all settle alike.

    Args:
        rewards, times: by half of the window, and by path.
        going: the paths that have not terminated. The others have a rate of 0.
    """
    rates, rewards, times = np.zeros(len(going)), rewards[:, going], times[:, going]
    if not going.any():
        return rates, True
    paid, spans = rewards.sum(axis=0), times.sum(axis=0)
    if times.all() and np.sum((times[0] - times[1]) ** 2 / spans) <= _STEADY_SHARE**2 * spans.sum():
        rates[going] = 2 * paid / spans - (rewards / times).mean(axis=0)  # Quenouille's jackknife
        return rates, True
    rates[going] = pooled_rates(paid, spans)
    # In paths that settle apart, a slow first half foretells a slow second one.
    first, second = times > np.median(times, axis=1, keepdims=True)
    covariance = np.mean(first & second) - first.mean() * second.mean()
    return rates, bool(covariance <= _COVARIANCE_ERRORS / 4 / np.sqrt(len(spans)))


def pooled_rates(rewards: Floats, times: Floats) -> Floats:
    """By the delta method, draws with the mean and the standard error of the ratio of the means."""
    if not times.any():
        raise ModelError("No step took any time, so there is no gain. Give them durations above 0.")
    ratio = rewards.mean() / times.mean()
    return np.asarray(ratio + (rewards - ratio * times) / times.mean())
