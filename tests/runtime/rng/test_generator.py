"""The `rng` of a step in Python, against a real `Generator`: types, shapes, refusals and laws."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from edp_gym.runtime.rng.enumerating import EnumeratingRng, workspace
from edp_gym.runtime.rng.generator import StepGenerator
from edp_gym.runtime.rng.inverse_transform import RecordingRng

METHODS = [name for name in dir(np.random.Generator) if name[0] != "_" and name != "bit_generator"]
NUMBERS = st.sampled_from([0, 1, 3, -2, 0.0, 0.25, 0.5, 2.5, -0.5, np.nan, np.inf, True])
SCALARS = NUMBERS | st.sampled_from([np.int64(2), np.float64(0.5), np.float32(0.5), np.int8(4)])
LISTS = st.lists(NUMBERS, max_size=3) | st.sampled_from(
    [[0.25, 0.75], [0.2, 0.3, 0.5], [0.3333333] * 3, [(1, 2), (3, 4)], ["a", "b"]]
)
KINDS = st.sampled_from([list, tuple, np.array, lambda x: pd.Series(x, index=range(len(x))[::-1])])
ARGUMENTS = SCALARS | st.builds(lambda kind, items: kind(items), KINDS, LISTS)
SIZES = st.sampled_from([None, 2, (), (2, 2), 0, 100])
ARITY = {"choice": 1, "hypergeometric": 3}
OPTIONS = {
    "choice": {"p": ARGUMENTS, "replace": st.booleans(), "shuffle": st.booleans()},
    "integers": {"dtype": st.sampled_from([int, np.int8, bool, float]), "endpoint": st.booleans()},
    "random": {"dtype": st.sampled_from([np.float32, np.float64])},
}


def stand_in(seed=0):
    return StepGenerator(RecordingRng(np.random.default_rng(seed).random))


def looks(rng, method, given, named):
    given = [x.copy() if hasattr(x, "copy") else x for x in given]
    try:
        with warnings.catch_warnings(action="ignore"):
            result = getattr(rng, method)(*given, **named)
    except Exception:
        return "refused"
    return type(result), np.shape(result), getattr(result, "dtype", None)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=60)
@given(data=st.data())
def test_types_shapes_and_refusals_are_numpys(method, data):
    given = data.draw(st.lists(ARGUMENTS, max_size=ARITY.get(method, 2)))
    optional = OPTIONS.get(method, {}) | {"size": SIZES}
    named = data.draw(st.fixed_dictionaries({}, optional=optional))
    assert looks(stand_in(), method, given, named) == looks(
        np.random.default_rng(0), method, given, named
    )


def shuffled(rng, items):
    rng.shuffle(items)
    return items


BY_POSITION = pd.Series([0.5, 0.3, 0.2], index=[2, 0, 1])
DISCRETE = [
    lambda rng: rng.choice(BY_POSITION.index, p=BY_POSITION),
    lambda rng: rng.choice(BY_POSITION),
    lambda rng: rng.choice([(1, 2), (3, 4)]) * 2,
    lambda rng: rng.choice([(1, 2), (3, 4)], axis=1),
    lambda rng: rng.choice(3, 2, replace=False, p=[0.6, 0.3, 0.1]),
    lambda rng: rng.permutation([4, 5, 6]),
    lambda rng: shuffled(rng, [4, 5, 6]),
    lambda rng: shuffled(rng, np.eye(2)),
    lambda rng: rng.multinomial(3, [0.2, 0.5, 0.3]),
    lambda rng: rng.integers([0, 5], [2, 6], endpoint=True),
    lambda rng: rng.integers(0, 4, dtype=int),
    lambda rng: rng.hypergeometric(4, 3, 5),
    lambda rng: np.searchsorted([0.2, 0.7, 1.0], rng.random()),
    lambda rng: rng.binomial([1, 2], 0.3),
    lambda rng: rng.poisson(lam=0.5, size=None),
    lambda rng: ~(rng.random() < np.array([0.3])[0]),
    lambda rng: ~(rng.random() < 0.3),
    lambda rng: ~(rng.random() * np.float64(2) < 0.3),
    lambda rng: ~(rng.random(2)[0] < 0.3),
    lambda rng: (rng.uniform(0, 2, 2) < 0.5).sum(),
]


@pytest.mark.filterwarnings("ignore:Bitwise inversion")
@pytest.mark.parametrize("draw", DISCRETE)
def test_an_enumerated_distribution_is_numpys(draw):
    source, law, real, n = EnumeratingRng(*workspace()), Counter(), np.random.default_rng(0), 2000
    source.begin()
    while True:
        outcome = repr(draw(StepGenerator(source)))
        law[outcome] += source.weight()
        if not source.advance():
            break
    seen = Counter(repr(draw(real)) for _ in range(n))
    assert set(seen) <= set(law)
    assert min(stats.binomtest(seen[x], n, min(p, 1)).pvalue for x, p in law.items()) > 1e-5


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.beta(2, 5),
        lambda rng: rng.normal([0, 10], 2)[1],
        lambda rng: rng.exponential(size=100).max(),
        lambda rng: stats.weibull_min(2).rvs(random_state=rng),
    ],
)
def test_other_draws_have_numpys_distribution(draw):
    ours, real = stand_in(), np.random.default_rng(1)
    samples = ([draw(rng) for _ in range(600)] for rng in (ours, real))
    assert stats.ks_2samp(*samples).pvalue > 1e-4
