"""Both stand-ins for `rng`, against NumPy's own draws."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from edp_gym.models.problems.step_noise import StepNoise
from edp_gym.runtime.rng.distributions import UNIFORM, Distribution
from edp_gym.runtime.rng.enumerating import EnumeratingRng, workspace
from edp_gym.runtime.rng.inverse_transform import InverseTransformRng
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError
from edp_gym.runtime.rng.methods import NAMES

N = 3000
CHANCE, SIZE, PLACE = st.floats(0.05, 1), st.floats(0.1, 30), st.integers(-9, 9)
# For each method, its arguments. A uniform is made discrete by comparing it.
DISCRETE = {
    "integers": st.tuples(PLACE, st.integers(10, 20)) | st.tuples(st.integers(1, 9)),
    "choice": st.tuples(st.integers(1, 5) | st.lists(PLACE, min_size=1, max_size=5))
    | CHANCE.map(lambda p: ([4, 5, 7], None, True, [p / 2, 1 - p, p / 2])),
    "poisson": st.tuples(st.just(0) | SIZE | st.floats(60, 900)),
    "binomial": st.tuples(st.integers(0, 400), st.just(0) | CHANCE),
    "geometric": st.tuples(CHANCE),
    "negative_binomial": st.tuples(SIZE, st.floats(0.2, 1)),
    "hypergeometric": st.tuples(st.integers(9, 90), st.integers(0, 50), st.integers(0, 9)),
    "random": st.just(()),
    "uniform": st.tuples(st.floats(-2, 0), st.floats(0.5, 3)),
}
CONTINUOUS = {
    "normal": st.tuples(PLACE, SIZE),
    "standard_normal": st.just(()),
    "lognormal": st.tuples(PLACE, CHANCE),
    "exponential": st.tuples(SIZE),
    "gamma": st.tuples(SIZE, SIZE),
    "beta": st.tuples(st.floats(0.5, 9), st.floats(0.5, 9)),
    "weibull": st.tuples(SIZE),
    "triangular": st.tuples(st.floats(-2, 0), CHANCE, st.floats(1, 3)),
}
EVERY = DISCRETE | CONTINUOUS


def enumerated(run):
    rng, distribution = EnumeratingRng(*workspace()), Counter()
    rng.begin()
    while True:
        outcome = run(rng)
        distribution[outcome] += rng.weight()
        if not rng.advance():
            return distribution


def test_every_method_is_tested():
    """The two that give vectors are in test_compiled_draws.py."""
    assert {*EVERY, "multinomial", "multivariate_normal"} == set(NAMES)


@pytest.mark.parametrize("method", DISCRETE)
@settings(max_examples=10)
@given(data=st.data())
def test_an_enumerated_law_is_numpys(method, data):
    arguments = data.draw(DISCRETE[method])

    def run(rng):
        x = getattr(rng, method)(*arguments)
        return (x < 0.2) + (2 * x >= 0.9) * 2 if method in ("random", "uniform") else x

    distribution, generator = enumerated(run), np.random.default_rng(0)
    values, drawn = sorted(distribution), np.sort([run(generator) for _ in range(N)])
    assert distribution.total() == pytest.approx(1, abs=1e-10)
    assert set(drawn) <= set(values)
    gaps = (
        np.cumsum([distribution[x] for x in values]) - drawn.searchsorted(values, side="right") / N
    )
    assert np.abs(gaps).max() < np.sqrt(np.log(2 / 1e-5) / (2 * N))  # the DKW inequality


@pytest.mark.parametrize("method", EVERY)
@settings(max_examples=8)
@given(data=st.data())
def test_a_draw_is_the_inverse_transform_of_its_uniform(method, data):
    arguments, distribution = data.draw(EVERY[method]), StepNoise([Distribution(UNIFORM, 0.0, 0.0)])
    points = distribution.quantiles(np.repeat((np.arange(300)[:, None] + 0.5) / 300, 2, axis=1))
    usual, generator = np.array(distribution.usual, float), np.random.default_rng(0)
    ours = [getattr(InverseTransformRng(np.zeros(1), w, usual), method)(*arguments) for w in points]
    numpys = [getattr(generator, method)(*arguments) for _ in range(N)]
    assert method == "choice" or ours == sorted(ours)
    gap = stats.ks_2samp(ours, numpys, method="asymp").statistic
    assert gap < np.sqrt(np.log(2 / 1e-5) / (2 * N)) + 1 / 300


@pytest.mark.parametrize("method", CONTINUOUS)
def test_a_continuous_draw_is_not_enumerated(method):
    shapes = {"gamma": (2,), "beta": (2, 2), "weibull": (2,), "triangular": (0, 1, 2)}
    with pytest.raises(NotDiscreteError):
        enumerated(lambda rng: getattr(rng, method)(*shapes.get(method, ())))


def test_a_loop_on_a_coin_is_cut_where_nothing_is_left():
    def heads(rng):
        count = 0
        while rng.random() < 0.5:
            count += 1
        return count

    distribution = enumerated(heads)
    assert [distribution[k] for k in range(40)] == pytest.approx(0.5 ** np.arange(1, 41), rel=1e-12)
