"""The test by one-step deviations, on saving with log utility, whose values are known exactly."""

import math

import numpy as np
import pytest

from edp_gym import Interval, ModelWarning, Problem, TabularMDP, certify
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.agents import FittedEPI
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.evaluation.certificates.start_bounds import _verdict
from edp_gym.evaluation.deviations import deviations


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
    gain = float(found.reasons[-1].split("gain of ")[1].split()[0].rstrip("."))
    assert gain == pytest.approx((q(0.6 - 0.6 * 0.4) - q(0.6)) / 0.3, rel=0.02)


def verdict(mdp, policy, score, seed, budget, **keywords):
    criterion = criterion_of(**keywords)
    task, rng = Task(mdp).under(criterion), np.random.default_rng(seed)
    policy = as_policy(task, np.array(policy), criterion)
    return _verdict(deviations(task.simulator(), criterion, policy, budget, rng), score)


def test_rollouts_that_were_cut_short_give_no_warning():
    """Upkeep costs 1 a day, and is optimal: damage is rare, but costs 2 a day for ever."""
    moves = np.array([[[1, 0], [0.998, 0.002]], [[0, 1], [0, 1]]])
    upkeep = TabularMDP(moves, np.array([[-1.0, 0], [-2, -2]]), start=[1, 0])
    assert "inconclusive" in verdict(upkeep, [0, 0], -1000, 0, 6e6, gamma=0.999)


@pytest.mark.parametrize("seed", range(3))
def test_the_first_step_is_always_tried(seed):
    """It decides whether the other 51 weeks earn 1 or 2."""
    moves = np.zeros((3, 2, 3))
    moves[0, 0, 1] = moves[0, 1, 2] = moves[1, :, 1] = moves[2, :, 2] = 1
    season = TabularMDP(moves, np.array([[0.0, 0], [1, 1], [2, 2]]), start=[1, 0, 0])
    with pytest.warns(ModelWarning, match="other actions gain 51,"):
        verdict(season, [0, 0, 0], 51, seed, 3e5, horizon=52)
