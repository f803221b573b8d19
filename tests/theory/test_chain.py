import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import matrix_power
from scipy import stats

from edp_gym import ModelError, theory
from edp_gym.theory import DominatingChain

CHAIN = DominatingChain(p=0.9, eta_star=4, n_star=10)


def test_the_constants_and_the_stationary_law_of_the_errata():
    chain = DominatingChain.for_evi(epsilon=0.1, gamma=0.9, n=10**8, n_pairs=50, max_reward=1)
    assert (chain.eta_star, chain.n_star, chain.granularity) == (20, 4000, 0.005)
    assert 1 - chain.p == pytest.approx(100 * np.exp(-2e8 * (0.005 / 18) ** 2))
    assert CHAIN.stationary_law()[[0, -1]] == pytest.approx([0.531441, 0.1])
    assert DominatingChain(0.5, 0, 5000).log_stationary_law()[0] == pytest.approx(-5000 * np.log(2))


@given(st.floats(0, 1), st.integers(0, 8), st.integers(0, 10), st.integers(0, 8))
def test_the_laws_are_powers_of_the_matrix(p, rungs, k, start):
    chain, start = DominatingChain(p, 2, 2 + rungs, 0.5), min(start, rungs)
    power = matrix_power(chain.transition_matrix(), k)
    np.testing.assert_allclose(chain.law(k, 2 + start), power[start], atol=1e-12)
    for row in matrix_power(chain.transition_matrix(), 50):
        np.testing.assert_allclose(chain.stationary_law(), row, atol=1e-12)
    errors = np.arange(0, 7, 0.25)
    above = 0.5 * chain.levels > errors[:, None]
    np.testing.assert_allclose(chain.tail(errors, k), above @ power[-1], atol=1e-12)


@pytest.mark.parametrize("distance", [0, 0.5, 0.6, 0.75, 0.95])
def test_the_mixing_time_is_the_first_step_that_is_close_enough(distance):
    rows = [matrix_power(CHAIN.transition_matrix(), k)[-1] for k in range(20)]
    gaps = np.abs(rows - rows[-1]).sum(axis=1) / 2
    assert CHAIN.mixing_time(distance) == np.argmax(gaps <= distance + 1e-12)


def test_simulated_paths_follow_the_law():
    paths = CHAIN.simulate(8, paths=10_000, start=7, seed=0)
    for k in (0, 2, 8):
        shares = (paths[:, k, None] == CHAIN.levels).mean(axis=0)
        np.testing.assert_allclose(shares, CHAIN.law(k, 7), atol=4 * 0.5 / 100)


def halve_with_noise(values, n, rng):
    return values / 2 + rng.normal(size=1) / np.sqrt(n)


def test_fixed_point_probabilities_match_the_normal_law():
    shared = {"n": 100, "epsilon": 0.1, "trials": 2000, "confidence": 0.999, "seed": 0}
    strong = theory.strong_fixed_point_probability(halve_with_noise, [0], **shared)
    assert strong.low < 2 * stats.norm.sf(1) < strong.high < strong.low + 0.08
    weak = theory.weak_fixed_point_probability(
        halve_with_noise, [0], start=[5], iterations=15, **shared
    )
    assert weak.low < 2 * stats.norm.sf(np.sqrt(3 / 4)) < weak.high < weak.low + 0.08
    with pytest.raises(ModelError, match="operator's result must have shape"):
        theory.strong_fixed_point_probability(lambda *_: [1, 2], [0], **shared)


def test_the_plot_shows_the_error_below_the_chain():
    chain = DominatingChain(2 * stats.norm.cdf(2) - 1, 4, 20, granularity=0.2)
    figure = theory.plot_error_tail(
        halve_with_noise, [0], chain, start=[4], n=100, iterations=20, trials=200, seed=0
    )
    observed, bound = (line.get_ydata() for line in figure.axes[0].lines)
    assert (observed <= bound).all()
    assert (observed[0], bound[-1]) == (1, 0)
