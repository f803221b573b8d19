"""Simulated bounds check their own premises: a steady state, a negligible tail, and normality."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import Interval, ModelError, ModelWarning, Problem, certify, compare_policies, solve
from edp_gym.adapters.task import Task
from edp_gym.agents import FittedEVI
from edp_gym.bellman.criteria import average
from edp_gym.bellman.criteria.total import Total
from edp_gym.evaluation.intervals import allowing_for_skew, within_limits
from edp_gym.evaluation.steady_state import Settling
from edp_gym.solving.choosing import choose
from edp_gym.solving.methods import Request


def wear(life, ages):
    def step(age, replace, rng):
        if replace or age >= life:
            return 0, -500.0 if replace else -5000.0
        return age + (rng.random() < 0.95), 0.0

    return Problem(step, ages, range(2), start=0)


def saving(life, early):
    return 5000 / (life / 0.95 + 1) - 500 / (early / 0.95 + 1)


def test_gains_are_compared_exactly_where_the_states_can_be_enumerated():
    found = compare_policies(
        wear(2500, range(2501)), lambda age: int(age >= 1000), lambda age: 0, average=True
    )
    assert found.interval == pytest.approx((saving(2500, 1000),) * 2)
    assert "Solved exactly" in str(found)


def test_values_of_another_policy_cannot_lend_it_their_gain():
    def step(age, work, rng):
        return min(age + 1, 2500), 1.0 * (work and age == 2500)

    problem = Problem(step, range(2501), range(2), start=0)
    best = solve(problem, average=True, verbose=False)
    found = certify(problem, lambda s: 0, average=True, values=best, seed=0)
    assert found.at_start == pytest.approx((0, 1), abs=1e-6)


def maturing(s, work, rng):
    return min(s + 1, 600), work * (s == 600) + rng.normal()


def test_episodes_are_lengthened_until_they_settle():
    problem = Problem(maturing, Interval(0, 600), range(2), start=0)
    found = compare_policies(problem, lambda s: 1, lambda s: 0, average=True, max_samples=1)
    assert found.interval == pytest.approx((1, 1), abs=0.02)
    assert "settles within 2,000 steps" in str(found)


def test_slow_mixing_is_seen_on_paths_too_few_to_show_a_drift():
    rng, x = np.random.default_rng(0), np.zeros((30, 2))
    fast, slow = Settling(30, 2000, 1), Settling(30, 2000, 1)
    for t in range(2000):  # both have the mean 0 from the start
        x = x * [0.9, 0.999] + rng.normal(size=x.shape)
        fast.add(t, np.arange(30), x[:, :1])
        slow.add(t, np.arange(30), x[:, 1:])
    assert (fast.has_settled, slow.has_settled) == (True, False)


def test_a_chain_that_never_settles_gets_no_interval(monkeypatch):
    monkeypatch.setattr(average, "_MOST_STEPS", 2000)
    problem = Problem(maturing, Interval(0, 600), range(2), start=0)
    with pytest.warns(ModelWarning, match="still drifting"):
        found = compare_policies(problem, lambda s: 1, lambda s: 0, average=True, max_samples=1)
    assert found.interval == (-np.inf, np.inf)


class Loan(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.owes = False
        return np.float32([0]), {}

    def step(self, borrow):
        reward = -111_200.0 if self.owes else 1e6 * borrow
        self.owes = self.owes or bool(borrow)
        return np.float32([self.owes]), reward, False, False, {}


def test_flows_that_nearly_cancel_are_followed_until_they_have():
    asked = {"gamma": 0.9, "seed": 0, "max_samples": 5000}
    assert -803 < certify(Loan(), lambda o: 1, **asked).at_start[0] <= -800
    low, high = compare_policies(Loan(), lambda o: 1, lambda o: 0, **asked).interval
    assert -803 < low <= -800 + 1e-6 < high + 2e-6 < -797


def test_the_upper_bound_allows_for_a_better_policys_late_rewards():
    def step(built, build, rng):
        return (1, 111_200.0) if built else (build, -1e6 * build)

    problem = Problem(step, range(2), range(2), start=0)
    best = solve(problem, gamma=0.9, verbose=False)
    found = certify(problem, lambda s: 0, gamma=0.9, values=best, seed=0, max_samples=100_000)
    assert 800 <= found.at_start[1] < 2000


def test_a_declared_range_needs_no_normality_and_leaves_no_side_infinite():
    found = certify(Loan(), lambda o: 0, gamma=0.5, reward_range=(-2e5, 1e6), max_samples=5000)
    assert -4e5 < found.at_start[0] < 0 < found.at_start[1] == 2e6
    assert "normal" not in str(found)
    with pytest.raises(ModelError, match="outside reward_range"):
        certify(Loan(), lambda o: 1, gamma=0.5, reward_range=(-1, 1), max_samples=5000)


@pytest.mark.parametrize(
    ("draw", "mean", "interval"),
    [
        (lambda rng: -rng.lognormal(size=30), -np.exp(0.5), allowing_for_skew),
        (lambda rng: -1.0 * (rng.random(30) < 0.02), -0.02, lambda *x: within_limits(*x, -1, 0)),
    ],
)
def test_a_skewed_cost_on_few_paths_is_missed_no_more_than_allowed(draw, mean, interval):
    rng, runs = np.random.default_rng(0), 2000
    found = np.array([interval(draw(rng), 0.05) for _ in range(runs)])
    assert np.mean(found[:, 0] - found[:, 1] > mean) < 0.025 + 2 * np.sqrt(0.025 / runs)


def test_continuous_actions_are_given_as_the_reason():
    problem = Problem(
        lambda s, a, rng: (0, -abs(a - 0.525), True), range(2), Interval(0, 1), start=0
    )
    values = FittedEVI(problem, gamma=1, seed=0).learn(iterations=1)
    found = certify(problem, lambda s: 0.525, gamma=1, values=values, seed=0, max_samples=50_000)
    assert "actions are continuous" in found.reasons[0]
    rules = compare_policies(problem, lambda s: 0.525, lambda s: 0.5, gamma=1, max_samples=100)
    assert rules.improvement == pytest.approx(0.025)
    assert "continuous" in choose(Task(gym.make("Pendulum-v1")), Request(Total())).reason


class Coin(gym.Env):
    """It pays 1 with this chance, from a generator of its own or a global one."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(1)

    def __init__(self, chance, draws_in):
        self.chance, self.draws_in = chance, draws_in

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wins = self.draws_in != "reset" or self.np_random.random() < self.chance
        return np.float32([0]), {}

    def step(self, action):
        generator = {"step": self.np_random, "global": np.random}.get(self.draws_in)
        wins = generator.random() < self.chance if generator else self.wins
        return np.float32([0]), float(wins), True, False, {}


@pytest.mark.parametrize("draws_in", ["reset", "step", "global"])
def test_equal_paths_give_no_margin_of_0(draws_in):
    coin, asked = Coin(0.99, draws_in), {"gamma": 1, "max_samples": 50}
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        lower = [certify(coin, lambda o: 0, seed=seed, **asked).at_start[0] for seed in range(8)]
    assert 0.7 < min(lower) <= max(lower) < 0.99


def test_an_env_that_draws_nothing_needs_no_margin():
    found = certify(Coin(1, "nowhere"), lambda o: 0, gamma=1, seed=0, max_samples=50)
    assert found.at_start[0] == pytest.approx(1, abs=1e-5)


def test_paths_that_settle_apart_have_their_own_rates():
    def step(kind, action, rng):
        return kind, -10.0, {"hours": rng.exponential(1.0 + 9 * kind)}

    problem = Problem(step, range(2), range(1), duration="hours")
    found = certify(problem, lambda kind: 0, average=True, seed=0, max_samples=10**6)
    assert abs(found.score - (-10 / 1 - 10 / 10) / 2) < 1.5 * found.margin < 2


def test_a_gain_has_no_upper_bound_while_a_better_policy_has_not_settled():
    def step(firm, research, rng):
        is_found, market = rng.random() < 1 / 2000, rng.uniform(0.5, 1.5)
        patent = 1 if firm.patent or (research and is_found) else 0
        return (patent, market), firm.market * (1 + firm.patent) - 0.6 * research

    states = {"patent": range(2), "market": Interval(0.5, 1.5)}
    firm = Problem(step, states, range(2), start=(0, 1.0))
    values = FittedEVI(firm, average=True, seed=0).learn(iterations=3)
    found = certify(firm, lambda s: 0, average=True, values=values, seed=0, max_samples=3 * 10**7)
    assert "the best policy may not have settled" in str(found)
    assert found.at_start[1] >= 2


def test_a_comparison_allows_for_all_of_a_declared_range():
    def step(state, gambles, rng):
        return 0.0, gambles * (0.5 - 1000 * (rng.random() < 0.001))

    problem = Problem(step, Interval(0, 1), range(2), start=0.0, reward_range=(-1000, 1))
    for seed in range(5):
        asked = {"horizon": 1, "seed": seed, "max_samples": 1000}
        low, high = compare_policies(problem, lambda s: 1, lambda s: 0, **asked).interval
        assert low < -0.5 < high
