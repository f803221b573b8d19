"""One problem in each form that has a batched simulator, against its closed form."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from edp_gym import Problem, Simulator, as_env, compare_policies
from edp_gym.adapters.from_env.generative import generative as as_generative
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.evaluation.monte_carlo import MonteCarlo
from edp_gym.models.simulation.branching import Branching, Pairs
from edp_gym.models.spaces.numbering import Numbering


def climb(height, push, rng):
    """A push gains a step with probability 0.3, and is not allowed at the top."""
    return height + push * int(rng.random() < 0.3), float(height)


def problem():
    return Problem(climb, range(2), range(2), start=0, feasible=lambda s, a: s + a < 2)


def simulator():
    def step(height, push, w):
        return height + push * int(w[0]), float(height), False

    return Simulator(step, 2, 2, noise=stats.bernoulli(0.3), feasible=[[1, 1], [1, 0]], start=0)


def env():
    return gym.wrappers.TransformReward(as_env(problem()), float)


FORMS = pytest.mark.parametrize("make", [problem, simulator, env])


@FORMS
def test_a_rollout_plays_the_nearest_feasible_action_and_is_unbiased(make):
    class Pusher:
        def predict(self, observation, deterministic):
            return np.ones_like(observation), None

    task, criterion = Task(make()), criterion_of(horizon=4)
    evaluator = MonteCarlo(task, criterion, [])
    found = evaluator.play(as_policy(task, Pusher(), criterion), 2000, np.random.default_rng(0))
    expected = sum(1 - 0.7**t for t in range(4))
    assert found.scores.mean() == pytest.approx(expected, abs=4 * stats.sem(found.scores))


@FORMS
def test_a_backup_has_the_right_mean_and_ends_at_the_horizon(make):
    rng, actions = np.random.default_rng(0), Numbering(2)
    for horizon, expected in ((2, [0, 3]), (1, [0, 0])):
        generative = as_generative(Task(make()).simulator(), actions)
        branching = Branching(generative, criterion_of(horizon=horizon))
        with generative.running():
            states = branching.start(1, rng)[[0, 0]]
            pairs = Pairs(states, actions.all_rows, np.zeros(2, int))
            q = branching.backup(pairs, 100, rng, lambda rows: 10 * rows[:, 0], 1.0)
        assert q == pytest.approx(expected, abs=0.2)  # the draws are stratified


@FORMS
def test_arrays_are_compared_with_common_random_numbers(make):
    asked = {"horizon": 4, "seed": 0, "max_samples": 4000}
    assert compare_policies(make(), [1, 0], [1, 0], **asked).interval == (0, 0)
    low, high = compare_policies(make(), [1, 0], [0, 0], delta=0.001, **asked).interval
    assert low < sum(1 - 0.7**t for t in range(4)) < high
