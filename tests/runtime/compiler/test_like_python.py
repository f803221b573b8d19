"""Compiled code gives what the user's Python gives, or else Python runs."""

import dataclasses
import functools
import importlib
import itertools
import math
import random
import re
import sys
import warnings

import numba
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import stats

from edp_gym import ModelError, ModelWarning, Simulator, as_env
from edp_gym.agents import EVI, PolicyIteration
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.checks import UnlikePythonError
from edp_gym.runtime.compiler.kernels import fuse


def value(step, n_actions=1, **keywords):
    return PolicyIteration(Simulator(step, 1, n_actions, **keywords), gamma=0.9).learn().values[0]


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Imports these files, in place of any modules of the same names."""

    def load(name, files):
        for path, text in files.items():
            (tmp_path / path).parent.mkdir(exist_ok=True)
            (tmp_path / path).write_text(text)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setitem(sys.modules, name, None)
        del sys.modules[name]
        return importlib.import_module(name)

    return load


def test_a_constant_at_the_end_of_a_chain_of_modules_is_followed(package):
    rules = "import shop.params\ndef reward(s):\n    return shop.params.BONUS * (s == 199)"
    files = {"__init__": "import shop.rules", "params": "BONUS = 10.0", "rules": rules}
    shop = package("shop", {f"shop/{name}.py": text for name, text in files.items()})
    model = Simulator(lambda s, a, w: (s, shop.rules.reward(s), False), 200, 1, noise=[0])
    agent = EVI(model, gamma=0, n=1)
    assert agent.learn().values[199] == 10
    shop.params.BONUS = -50.0
    assert (agent.learn().values[199], model.compiled) == (-50, True)


@dataclasses.dataclass
class Prices:
    unit: float

    def total(self, count):
        return self.unit * count

    @property
    def double(self):
        return 2 * self.unit


def test_every_route_to_a_value_is_in_the_fingerprint(package):
    sched = package("sched", {"sched.py": "RATE = 1.0\ndef rate():\n    return RATE"})
    prices, table, rate = Prices(1.0), {"rate": [1.0]}, sched.rate

    def handed_on():
        alias = sched
        return alias.RATE

    def imported_late():
        import sched

        return sched.RATE

    readers = [
        *(lambda: sched.RATE, lambda: sched.rate(), lambda: rate(), handed_on),
        *(lambda: prices.unit, lambda: prices.total(1), lambda: prices.double / 2),
        *(lambda: table["rate"][0], functools.partial(prices.total, count=1)),
    ]
    before = [Capture(reader) for reader in [*readers, imported_late]]
    assert [Capture(reader).fingerprint for reader in readers] == [
        c.fingerprint for c in before[:-1]
    ]
    sched.RATE = prices.unit = table["rate"][0] = 7.0
    after = [Capture(reader) for reader in [*readers, imported_late]]
    assert all(old.fingerprint != new.fingerprint for old, new in zip(before, after, strict=True))
    assert [(fuse(old)(), fuse(new)()) for old, new in zip(before[:-1], after, strict=False)] == [
        (1, 7)
    ] * 9


def test_an_integer_to_a_negative_power_runs_in_python():
    def step(state, action, w):
        return 0, 8.5 if action else 10.0 * 2 ** min(0, 4 - int(w[0])), False

    demand = np.arange(60)
    expected = 100 * stats.poisson(3).pmf(demand) @ 2.0 ** np.minimum(0, 4 - demand)
    with pytest.warns(ModelWarning, match=r"negative power \(test_like_python.py, line \d+.*2.0 "):
        assert value(step, 2, noise=stats.poisson(3)) == pytest.approx(expected)
    assert expected == pytest.approx(88.16, abs=0.005)


def test_a_difference_that_the_probes_miss_is_still_no_wrong_number():
    def step(state, action, w):
        return state, 1.0 * 2 ** -(state == 54_321), False

    agent = EVI(Simulator(step, 100_000, 1, noise=[0]), gamma=0, n=1)
    with pytest.raises(ModelError, match=r"state 54321.*negative power"):
        agent.learn()
    assert agent.learn().values[54_320:54_322].tolist() == [1, 0.5]


def test_numpys_booleans_add_up_as_in_python():
    def step(state, action, w):
        return 0, 1.0 * ((w[0] > 12) + (w[0] > 13)), False  # NumPy adds booleans as `or`

    assert value(step, noise=stats.poisson(3)) == pytest.approx(10 * stats.poisson(3).sf(12))


def unassigned(state, action, w):
    if state != 54_321:
        reward = 1.0
    return 0, reward, False


@pytest.mark.parametrize(
    ("step", "error"),
    [
        (unassigned, "UnboundLocalError"),
        (lambda s, a, w: (0, max(0.0, math.sqrt(abs(s - 54_321) - 1.0)), False), "ValueError"),
    ],
)
def test_pythons_error_is_raised_however_rare(step, error):
    model = Simulator(step, 100_000, 1, noise=[0])
    assert model.compiled
    with pytest.raises(ModelError, match=f"state 54321, action 0: {error}"):
        EVI(model, n=1).learn(iterations=1)


def test_a_helpers_signature_counts():
    def selling(sold):
        return lambda state, action, w: (0, 5.0 * sold(9, w[0]), False)

    def least(a, b):
        return min(a, b)

    whole, plain = selling(numba.njit("int64(int64, int64)")(least)), selling(numba.njit(least))
    assert value(whole, noise=[0.5, 1.5, 2.7]) == pytest.approx(50)
    assert Capture(whole).fingerprint != Capture(plain).fingerprint
    assert Capture(whole)(0, 0, np.array([2.7]))[1] == 10


OWN = np.random.default_rng(0)
coin = random.random


def imports_it():
    from random import random

    return random()


def hands_it_on():
    source = np.random
    return source.rand()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.random(),  # noqa: NPY002
        lambda: random.uniform(0, 1),
        lambda: coin(),
        lambda: OWN.random(),
        lambda: np.random.default_rng().random(),
        lambda: stats.uniform.rvs(),
        imports_it,
        hands_it_on,
    ],
)
def test_randomness_is_refused_even_where_no_probe_reaches_it(draw):
    with pytest.raises(ModelError, match=r"step draws from .*randomness from w"):
        Simulator(lambda s, a, w: (0, draw() if w[0] == 0.123 else 0.0, False), 1, 1)


def test_a_generator_seeded_from_the_noise_is_fine():
    def step(state, action, w):
        return 0, np.random.default_rng(int(w[0] * 2**53)).random(), False

    with pytest.warns(ModelWarning, match="runs in Python"):
        agent = EVI(Simulator(step, 1, 1), gamma=0, n=400, seed=0).learn()
    assert agent.values[0] == pytest.approx(0.5, abs=4 / math.sqrt(12 * 400))


def test_once_the_episode_ends_the_next_state_is_not_looked_at():
    def step(state, action, w):
        if state == 2:
            return None, float(action == 0), True
        return state + 1 + 9 * action, float(state == 1), action == 1

    model = Simulator(step, 3, 2, noise=[0], start=0)
    assert EVI(model, gamma=0.5, n=1).learn().values.tolist() == [0.75, 1.5, 1]
    env = as_env(model)
    env.reset(seed=0)
    assert env.step(1)[:3] == (0, 0, True)


LEAVES = st.sampled_from(
    ["s", "a", "int(w[0])", "float(w[0])", "2", "-3", "0.5", "(10**9)", "((s + 1) * 2**57)"]
)
FORMS = [
    *(f"({{}} {sign} {{}})" for sign in ("+", "-", "*", "/", "//", "%")),
    *("(int({}) << min(int({}), 70))", "(int({}) >> int({}))"),
    *("max({}, {})", "min({}, {})", "float({} > {})", "round({} / {})", "math.floor({} * {})"),
    *("math.sqrt({} - {})", "math.log({} * {})", "math.exp({} + {})", "math.acos({} / {})"),
]
FORMULAS = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds(str.format, st.sampled_from(FORMS), inner, inner)
        # Python would work out a power of a power for hours.
        | st.builds("(({}) ** min(int({}), 70))".format, LEAVES, inner)
    ),
    max_leaves=6,
)


@settings(max_examples=12, phases=[Phase.explicit, Phase.generate])
@example(["s ** (a - 1)", "s ** (20 * a)", "s << (20 * a)", "math.log(s)", "(a - 1.5) ** 0.5"])
@given(st.lists(FORMULAS, min_size=5, max_size=5))
def test_any_small_step_function_agrees_with_python_or_raises(formulas):
    """With no probes in between, so that the guards alone are on trial."""
    branches = "".join(f"    if k == {k}: r = float({f})\n" for k, f in enumerate(formulas))
    scope = {"math": math}
    exec(f"def step(k, s, a, w):\n{branches}    return r", scope)
    step, compiled = scope["step"], fuse(scope["step"])

    def outcome(function, *arguments):
        try:
            with warnings.catch_warnings(action="error", category=RuntimeWarning):
                return function(*arguments)
        except (ArithmeticError, ValueError, TypeError, NameError, UnlikePythonError) as error:
            return error

    for k, s, a, w in itertools.product(range(6), (0, 1, 7, 40), (0, 3), (-2.5, 0, 1.5, 1e6)):
        found, expected = (outcome(f, k, s, a, np.array([w], float)) for f in (compiled, step))
        if isinstance(expected, Exception):
            assert isinstance(found, Exception)
        elif isinstance(found, Exception):
            assert re.search("overflows|negative power|above 2\\*\\*53", str(found))
        else:
            assert found == pytest.approx(expected, rel=1e-9)


def fibonacci(n):
    a, b = 0, 1
    for _ in range(n):
        a, b = b, a + b
    return a


@pytest.mark.parametrize("function", [fibonacci, lambda n: sys.maxsize - 50 + n])
def test_a_sum_that_overflows_raises(function):
    compiled = fuse(function)
    assert compiled(50) == function(50)
    with pytest.raises(UnlikePythonError, match="overflows"):
        compiled(100)
