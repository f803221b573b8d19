"""A problem has one table, whether it is enumerated by batching or one path at a time."""

import dataclasses
import enum
import functools
import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from edp_gym import Array, ModelError, Problem, Simulator, solve
from edp_gym.agents import EVI, ValueIteration
from edp_gym.models.problems.model import ProblemModel
from edp_gym.runtime.batching import lanes

HISTORY = np.array([0, 1, 1, 2, 3, 3, 3, 5, 8] * 3)
DEMANDS = pd.DataFrame({"season": [0, 0, 1, 1, 1], "units": [1, 2, 2, 4, 4]})


class Mode(enum.Enum):
    IDLE, BUSY = "idle", "busy"


@dataclasses.dataclass
class Shop:
    price: float = 3.0
    means: tuple = (0.5, 2.0)

    def margin(self, sold, cost=1):
        return (self.price - cost) * sold

    def step(self, s, a, rng):
        sold = min(s + a, rng.poisson(self.means[a % 2]))
        return min(s + a - sold, 9), self.margin(sold, cost=2) - math.sqrt(s)


def queues(s, a, rng):
    (first, second), u = s, rng.random()
    if u < 0.3:
        first = min(first + 1, 5)
    elif 2 * u - 1 <= 0.1 * a + 0.02 * first and first:
        first, second = first - 1, min(second + 1, 5)
    elif u > 0.8:
        second = max(second - 1, 0)
    return (first, second), -sum(s) - a


def events(s, a, rng):
    rates = np.array([2, s * (1 + a), 0.5 * (s > 3), 30 - s * (1 + a) - 0.5 * (s > 3) - 2])
    return min(max(s + rng.choice([1, -1, -2, 0], p=rates / 30), 0), 9), -s * s


def items(stock, order, rng):
    left = np.maximum(stock + order - rng.poisson([0.05, 0.1]), 0)
    return left, -(4 * order.any() + left @ np.array([1, 0.5]))


def machines(up, a, rng):
    fails = rng.random(3) < np.array([0.1, 0.2, 0.3]) * (1 + up)
    return np.where(fails, a, up), up.sum() - rng.binomial(up.sum(), 0.3) - rng.integers(1, 3 + a)


def modes(s, a, rng):
    if s.mode is Mode.IDLE and a == "rest":
        return s, 0, rng.random() < 0.1, {"hours": 2}
    mode = rng.choice(list(Mode), p=[0.3, 0.7])
    return (
        s._replace(mode=mode, price=min(s.price + 0.25, 1.0)),
        s.price,
        {"hours": 1 + rng.integers(2)},
    )


def resampled(s, a, rng):
    demand = rng.choice(DEMANDS.loc[DEMANDS.season == a, "units"]) + rng.choice(HISTORY)
    return (s + demand) % 7, rng.multinomial(s % 3, [0.5, 0.5])[0] + rng.choice(3, 2, False)[1]


def scaled(scale, s, a, rng):
    return (s + rng.geometric(0.5 + 0.1 * a)) % 10, math.log(s) if s else -math.inf if a else scale


PROBLEMS = {
    "a method": Problem(Shop().step, range(10), range(3), feasible=lambda s, a: s + a < 11),
    "one uniform": Problem(queues, [range(6)] * 2, range(2), start=(0, 0)),
    "rates": Problem(events, range(10), range(2), start=lambda rng: rng.integers(3)),
    "arrays": Problem(
        items, Array(range(4), 2), Array(range(3), 2), action_bounds=lambda stock: (0, 3 - stock)
    ),
    "arrays of draws": Problem(machines, Array(range(2), 3), range(2)),
    "labels": Problem(
        modes, {"mode": Mode, "price": [0.5, 0.75, 1.0]}, ["rest", "work"], duration="hours"
    ),
    "resampling": Problem(resampled, range(7), range(2)),
    "ruin": Problem(functools.partial(scaled, 2.5), range(10), range(2)),
    "part of the ranges": Problem(
        lambda s, a, rng: (min(s + 2 * rng.integers(2) * a, 400), s), range(401), range(2), start=0
    ),
    "a fault out of reach": Problem(
        lambda s, a, rng: ((s + 2 * a) % 40, 1 / (s - 7)), range(40), range(2), start=0
    ),
    "strides": Problem(
        lambda s, a, rng: (max(s - a, -10), a * rng.hypergeometric(s + 10, 5, 3)),
        range(-10, 20, 5),
        range(0, 15, 5),
        final_reward=lambda s: max(s, 0) ** 1.5,
    ),
}


def described(problem):
    model = ProblemModel(problem, one_off=True)
    table = model.expectation()
    moves = table.matrix()
    if table.durations is not None:
        moves.data = moves.data * 0.9**table.durations
    numbers = (
        model.states.all_rows,
        model.feasible,
        table.rewards,
        moves.toarray(),
        model.truncation,
    )
    finals = () if model.final_rewards is None else model.final_rewards
    return bool(model._batched), (*numbers, finals), model._enumeration.logged_draws


@pytest.mark.parametrize("name", PROBLEMS)
def test_batching_gives_the_table_of_the_plain_search(name, monkeypatch):
    wide = described(PROBLEMS[name])
    monkeypatch.setattr(lanes, "WIDTH", 16)
    narrow = described(PROBLEMS[name])
    monkeypatch.setattr(lanes, "MOST_WORK", 0)
    also_batched, expected, expected_draws = described(PROBLEMS[name])
    for was_batched, found, draws in (wide, narrow):
        assert (was_batched, also_batched) == (True, False)
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)
        assert draws == expected_draws


def test_a_seed_gives_the_same_samples_on_either_route(monkeypatch):
    def values():
        problem = Problem(queues, [range(6)] * 2, range(2))
        return EVI(problem, gamma=0.9, n=50, seed=1).learn(iterations=3).values

    found = values()
    monkeypatch.setattr(lanes, "MOST_WORK", 0)
    np.testing.assert_array_equal(found, values())


def test_a_changed_value_changes_a_batched_answer():
    shop = Shop(means=np.array([0.5, 2.0]))
    agent = ValueIteration(Problem(shop.step, range(10), range(1)), gamma=0).learn()
    assert agent.values[1] == pytest.approx(1 * (1 - math.exp(-0.5)) - 1)
    shop.price, shop.means[0] = 5, 1
    assert agent.learn().values[1] == pytest.approx(3 * (1 - math.exp(-1)) - 1)
    assert agent.model._batched


def test_a_fault_in_one_lane_is_named():
    problem = Problem(lambda s, a, rng: (s + (s == 77) * a * 100, 0), range(150), range(2))
    with pytest.raises(ModelError, match=r"177, outside range\(150\), from state 77 with action 1"):
        solve(problem, gamma=0.5, verbose=False)


def test_a_wrong_batch_is_caught_by_python(monkeypatch):
    monkeypatch.setattr(lanes.Lanes, "decide", lambda self, condition: True)
    assert not ProblemModel(
        Problem(lambda s, a, rng: (s, 1 if s > 2 else 0), range(9), range(1))
    )._batched


def test_a_problem_of_thousands_of_states_is_solved_without_numba():
    program = (
        "import sys, gymnasium, edp_gym\n"
        "env = gymnasium.make('edp/LostSales-v0', lead_time=3)\n"
        "agent = edp_gym.solve(env, average=True, verbose=False)\n"
        "print(len(agent.values) > 1000, round(agent.gain, 2), 'numba' in sys.modules)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program], text=True) == "True -4.6 False\n"
    )


def test_a_simulator_has_the_same_values_on_either_route(monkeypatch):
    def step(stock, order, w):
        left = stock + order - int(w[0])
        return min(max(left, 0), 19), -abs(left) * w[1], left < -6

    def solved():
        noise, feasible = [stats.poisson(3), [1, 1.5]], lambda stock, order: stock + order < 22
        model = Simulator(step, 20, 5, noise=noise, feasible=feasible)
        return solve(model, gamma=0.9, verbose=False).values, model._compiled, model.truncation

    found = solved()
    monkeypatch.setattr(lanes, "MOST_WORK", 0)
    expected = solved()
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8)
    assert (found[1], expected[1], found[2]) == (None, True, expected[2])
