"""Gains where steps take different times: the reward of simulated paths for each unit of time."""

import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.errors import ModelError

# A path has a rate of its own if the times of its halves differ by no more than about this share of
# their sum. More would leave a bias that the jackknife does not remove.
_STEADY_SHARE = 0.15
_STANDARD_ERRORS = 3.5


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
    return rates, bool(covariance <= _STANDARD_ERRORS / 4 / np.sqrt(len(spans)))


def pooled_rates(rewards: Floats, times: Floats) -> Floats:
    """By the delta method, draws with the mean and the standard error of the ratio of the means."""
    if not times.any():
        raise ModelError("No step took any time, so there is no gain. Give them durations above 0.")
    ratio = rewards.mean() / times.mean()
    return np.asarray(ratio + (rewards - ratio * times) / times.mean())
