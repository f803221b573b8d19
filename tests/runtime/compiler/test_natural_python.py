"""Steps as people write them. Each must compile, and do what the interpreter does."""

import dataclasses
import functools

import numpy as np
import pytest

from edp_gym import Problem
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.simulation.simulator import States
from edp_gym.runtime.rng.inverse_transform import InverseTransformRng

STATES = {"level": range(-3, 9), "ages": [range(4)] * 3}
COSTS = {"hold": 0.5, "order": 2, "by_age": [1, 2.5, 3]}


@dataclasses.dataclass
class Shop:
    mean: float = 1.5
    life: int = 3

    def step(self, state, order, rng):
        level, ages = state
        demand = rng.poisson(self.mean)
        cost = COSTS["hold"] * sum(ages) + COSTS["order"] * float(order > 0)
        for k in range(self.life):
            if ages[k] > demand:
                return state._replace(level=max(level - 1, -3)), -COSTS["by_age"][k]
        if level == 8:
            return None, 1, True
        return (min(level + 1, 8), (order, *ages[: self.life - 1])), -cost


def priced(price, state, order, rng, *, shop):
    oldest, *rest = state.ages
    sold = sum(min(age, rng.integers(2)) for age in state.ages)
    change = rng.choice([-1, 0, 1], p=[0.2, 0.5, 0.3])
    level = min(max(state.level + change, -3), 8)
    spoilt = any(age > shop.life - 1 for age in rest)
    return (level, state.ages[1:] + (order,)), price * sold - oldest - spoilt  # noqa: RUF005


def with_a_closure(rates):
    def step(state, order, rng):
        ages, left = list(state.ages), rng.geometric(0.5)
        for k in range(len(ages)):
            taken = min(ages[k], left)
            ages[k], left = ages[k] - taken, left - taken
        bonus = max(rate * age for rate, age in zip(rates, ages))  # noqa: B905
        return (state[0], tuple(ages)), bonus + np.exp(rng.normal(0, 0.1)) - order

    return step


@pytest.mark.parametrize(
    "step", [Shop().step, functools.partial(priced, 2.5, shop=Shop()), with_a_closure((1, 0.5, 2))]
)
def test_it_compiles_and_agrees_with_python(step):
    problem, generator = Problem(step, STATES, range(4)), np.random.default_rng(1)
    simulator = ProblemSimulator(problem)
    rows = np.array([problem.states.sample(generator) for _ in range(200)])
    orders = generator.integers(4, size=(200, 1))
    uniforms = generator.random((200, 1, simulator.dimension))
    points = simulator.distribution.quantiles(uniforms)
    moves = simulator.step(States(rows), orders, uniforms, np.arange(200))  # Python would warn
    for k, row in enumerate(rows):
        rng = InverseTransformRng(np.zeros(1), points[k, 0], simulator.usual)
        following, reward, *ended = step(problem.packed_states.build(row), int(orders[k, 0]), rng)
        assert (moves.rewards[k, 0], moves.terminated[k, 0]) == (pytest.approx(reward), any(ended))
        assert any(ended) or moves.following[k, 0].tolist() == [following[0], *following[1]]
