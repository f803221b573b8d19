"""A new value compiles nothing, and always changes the answer."""

import dataclasses
import functools
import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numba.core import event
from scipy import stats

from edp_gym import Problem
from edp_gym.agents import EVI
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.kernels import fuse


@dataclasses.dataclass
class Costs:
    fixed: int
    each: float

    def of(self, x):
        return self.fixed + self.each * x


def scaled(x, by):
    return x * by


def reading(whole, real):
    """One of each way to hold a number, and the uses that a compiler might fold."""
    costs, table, mixed = Costs(whole, real), np.full((2, 2), real), [whole, real]
    named, times = {"rate": real, "pair": (whole, 1)}, functools.partial(scaled, by=real)

    def function(x, default=whole):
        branches = (1 if real else 2) + (4 if whole == 3 else 8) + (16 if real > 1 else 32)
        held = costs.of(x) + table[1, x] + mixed[x] + named["rate"] * named["pair"][x] + times(x)
        return branches + held + default + (x + 1.5) ** real + np.exp(table[0]).sum()

    return function


def test_a_new_value_compiles_nothing_and_changes_the_answer():
    fuse(reading(3, 0.5))(0)
    with event.install_recorder("numba:compile") as compilations:
        for whole, real, x in itertools.product((3, 0, -7), (0.5, 0.0, 2.0), (0, 1)):
            function = reading(whole, real)
            assert fuse(function)(x) == pytest.approx(function(x), rel=1e-15)
    assert not compilations.buffer


def test_a_kernel_keeps_its_own_values_while_others_run_in_other_threads():
    def summing(rates):
        def function(count):
            total = 0.0
            for k in range(count):
                total += rates[k % 2]
            return total

        return fuse(function)

    kernels = [summing(np.full(2, float(k))) for k in range(4)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: kernels[k % 4](200_000), range(80)))
    assert found == [200_000 * (k % 4) for k in range(80)]


def test_an_integer_that_must_be_constant_is_baked_in():
    def picking(size, place):
        def function(x):
            alias = place
            return (x % size, 0.5, 2)[alias]

        return function

    assert Capture(picking(3, 0)).key != Capture(picking(4, 0)).key
    assert [fuse(picking(*given))(7) for given in ((3, 0), (4, 0), (4, 1))] == [1, 3, 0.5]


def test_two_versions_of_a_function_in_one_kernel_keep_their_values():
    first, second = (Capture(Costs(fixed, 1.0).of) for fixed in (10, 200))
    assert fuse(lambda x: first(x) + second(x))(1) == 212


def test_a_new_rate_of_a_draw_compiles_nothing():
    def mean_sales(rate):
        problem = Problem(lambda s, a, rng: (s, min(s, rng.poisson(rate))), range(5), range(1))
        return EVI(problem, gamma=0, n=4000, noise="stratified", seed=0).learn(iterations=1).values

    mean_sales(1.0)
    with event.install_recorder("numba:compile") as compilations:
        found = mean_sales(2.5)
    # Stratified, each of the four jumps of the sales is off by at most one draw.
    assert found[4] == pytest.approx(stats.poisson(2.5).sf(range(4)).sum(), abs=4 / 4000)
    assert not compilations.buffer


def test_a_distribution_that_only_a_rare_state_draws_from_is_sampled_rightly():
    chances = np.array([[0.25, 0.75], [0.5, 0.5]])

    def step(s, a, rng):
        return s, rng.poisson(7.0 if s == 4321 else 1.0) + 100 * rng.choice(2, p=chances[a])

    problem = Problem(step, range(10_000), range(2))
    agent = EVI(problem, gamma=0, n=2000, noise="stratified", seed=0).learn(iterations=1)
    assert agent.values[4320:4322] == pytest.approx([76, 82], abs=0.02)
