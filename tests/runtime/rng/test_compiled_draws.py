"""Draws of arrays and from histories, compiled, against a real `Generator` and exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from edp_gym import Interval, Problem
from edp_gym.agents import ModifiedPolicyIteration
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.simulation.simulator import States

MEANS, COVARIANCE = np.array([1.0, 5.0, 0.0]), np.array([[4, 1, 0], [1, 1, 0], [0, 0, 0.0]])
HISTORY = pd.DataFrame(
    {"week": np.arange(300) % 2, "sold": np.arange(300) % 7}, index=range(5, 305)
)


def many_draws(state, action, rng):
    z = rng.multivariate_normal(MEANS, COVARIANCE)
    draws = (
        z[0] * z[1] + z[2],
        rng.beta(0.5, 3),
        rng.triangular(-1, 0.5, 3),
        rng.weibull(1.5),
        rng.normal(MEANS, [1, 2, 3])[1],
        rng.uniform(1, 3, size=2).max(),
        rng.hypergeometric(500, 300, 200),
        rng.choice(HISTORY.sold, size=2).sum(),
    )
    return draws, 0.0


def test_compiled_draws_have_numpys_distributions():
    problem = Problem(many_draws, [Interval(-1e3, 1e3)] * 8, range(1))
    simulator, rng, n = ProblemSimulator(problem), np.random.default_rng(0), 2000
    uniforms = rng.random((1, n, simulator.dimension))
    found = simulator.step(States(np.zeros((1, 8))), np.zeros((1, 1)), uniforms, np.zeros(1, int))
    assert simulator.compiled
    real = np.array([many_draws(None, 0, rng)[0] for _ in range(n)])
    assert stats.ks_2samp(found.following[0], real).pvalue.min() > 1e-4


def discrete_draws(state, action, rng):
    if state == 0:
        return 0, rng.multinomial(3, [0.2, 0.3, 0.5]).prod(), True
    if state == 1:
        return 0, rng.hypergeometric(4, 3, 5) ** 2, True
    if state == 2:
        return 0, (rng.random(3) < MEANS / 10).any() + (rng.uniform(0, 2, 2)[1] < 0.5), True
    if state == 3:
        return 0, rng.choice(HISTORY)[1] * rng.choice(HISTORY[HISTORY.week == 1].sold), True
    return 0, rng.binomial([1, 2], 0.5).max() + HISTORY.sold[6] + len(HISTORY), True


def test_compiled_discrete_draws_are_enumerated(either_route):
    agent = ModifiedPolicyIteration(Problem(discrete_draws, range(5), range(1)), gamma=0.5).learn()
    known = [
        6 * 0.2 * 0.3 * 0.5,
        stats.hypergeom(7, 4, 5).moment(2),
        1 - 0.9 * 0.5 * 0.75,  # NumPy adds its booleans as `or`
        HISTORY.sold.mean() * HISTORY.sold[1::2].mean(),
        9 / 8 + 1 + 300,
    ]
    assert agent.values == pytest.approx(known, rel=1e-9)
    assert agent.model.exact_work < 200  # equal rows and values have merged
