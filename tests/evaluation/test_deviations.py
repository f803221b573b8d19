"""The test by one-step deviations, on saving with log utility, whose values are known exactly."""

import math

import numpy as np
import pytest

from edp_gym import Interval, ModelWarning, Problem, certify
from edp_gym.agents import FittedEPI


def save(wealth, spent, rng):
    return (wealth - spent) * math.exp(rng.normal(0.03, 0.1)), math.log(spent)


WEALTH = Interval(0, np.inf)
SAVING = Problem(save, WEALTH, WEALTH, start=10.0, action_bounds=lambda w: (1e-6 * w, 0.999 * w))


def certificate(share):
    values = FittedEPI(SAVING, gamma=0.7, seed=0, width=8, batch=64)
    return certify(SAVING, lambda w: share * w, gamma=0.7, values=values, seed=0, max_samples=10**6)


def test_the_optimal_policy_passes():
    assert "found no gain" in str(certificate(0.3))


def test_a_poor_policy_is_warned_of_with_about_the_gain_of_its_best_deviation():
    def q(share):  # up to a constant
        return np.log(share) + 0.7 * np.log(1 - share) / 0.3

    with pytest.warns(ModelWarning, match="can be improved"):
        found = certificate(0.6)
    gain = float(found.reasons[-1].split("gain of ")[1].split()[0])
    assert gain == pytest.approx((q(0.6 - 0.6 * 0.4) - q(0.6)) / 0.3, rel=0.02)
