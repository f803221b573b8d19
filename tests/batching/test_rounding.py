"""Draws that a step only rounds are merged, and no backup changes by it."""

import math

import numpy as np
import pytest
from scipy import stats

from edp_gym import Problem, Simulator, as_model
from edp_gym.models.step_model import StepModel

STATES, DRAWS = 600, 200


def problem_of(demand):
    def step(stock, order, rng):
        left = stock + order - demand(stock, rng)
        return min(max(int(left), 0), STATES - 1), -abs(left)

    return as_model(Problem(step, range(STATES), range(2)))


def rarely_unrounded(stock, rng):
    demand = rng.gamma(4)
    return demand if stock == 417 and round(demand) == 9 else round(demand)


def backups(model):
    """The points that are left, once their backup is found equal to that of all the draws."""
    values = np.random.default_rng(1).normal(size=STATES)
    merged = model.draw_noise(DRAWS, np.random.default_rng(0))
    every = StepModel.draw_noise(model, DRAWS, np.random.default_rng(0))

    def backup(noise):
        rows = np.array([[model.sample(s, 1, w)[:2] for w in noise.points] for s in (0, 7, 417)])
        return (rows[..., 1] + values[rows[..., 0].astype(int)]) @ noise.weights

    np.testing.assert_allclose(backup(merged), backup(every), rtol=1e-12)
    assert merged.draws == DRAWS
    return len(merged.points)


@pytest.mark.parametrize(
    ("demand", "most"),
    [
        (lambda stock, rng: round(rng.gamma(4)), 16),
        (lambda stock, rng: int(max(0, 10 - 2 * rng.normal(2, scale=1.5))), 20),
        (lambda stock, rng: math.ceil(rng.random() * 6) + (rng.exponential() > 1), 14),
        (
            lambda stock, rng: int(np.floor(rng.uniform(0, 3 + stock % 2))) * rng.binomial(2, 0.5),
            20,
        ),
    ],
)
def test_rounded_draws_are_merged(demand, most):
    assert backups(problem_of(demand)) <= most


@pytest.mark.parametrize(
    "demand",
    [
        rarely_unrounded,
        lambda stock, rng: rng.gamma(4),
        lambda stock, rng: round(abs(rng.normal(0, 3))),
        lambda stock, rng: round(rng.gamma(4) + rng.gamma(2)),
        lambda stock, rng: round(rng.gamma(4), 1),
    ],
)
def test_any_other_use_keeps_them_apart(demand):
    assert backups(problem_of(demand)) == DRAWS


def test_a_simulators_noise_is_merged_too():
    def rounded(stock, order, w):
        return max(stock - int(8 * w[0]), 0), -w[1] * order, False

    def unrounded(stock, order, w):
        return max(stock - int(8 * w[0]), 0), w[0] if stock == 417 else 0.0, False

    noise = [stats.uniform(), [1, 2.5]]
    assert backups(Simulator(rounded, STATES, 2, noise=noise)) <= 18
    assert backups(Simulator(unrounded, STATES, 2, noise=noise)) == DRAWS
