"""Bounds from the start, and paired comparisons, against answers that are known."""

import functools
import itertools
import math

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import (
    Interval,
    ModelError,
    ModelWarning,
    Problem,
    certify,
    compare_policies,
    policy_values,
)
from edp_gym.agents import PPO, FittedEVI, GridEVI, ModifiedPolicyIteration
from problems import Drift, battery

CRITERIA = [{"gamma": 0.7}, {"horizon": 6}, {"gamma": 1}, {"average": True}]


@functools.cache
def machine(sold=False):
    """It wears out at random, and can be renewed. If `sold`, that is the end of it."""

    def step(wear, renew, rng):
        worn = wear + rng.binomial(2, 0.4) + int(sold)
        if renew or worn > 4:
            return 0, -3.0 if renew else -8.0, sold
        return worn, 4.0 - wear, False

    return Problem(step, range(5), range(2), start=0)


def late(wear):
    return int(wear == 4)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_bounds_hold_and_good_values_close_them(criterion):
    env = machine(sold=criterion == {"gamma": 1})
    exact = ModifiedPolicyIteration(env, **criterion).learn()
    best = exact.gain if "average" in criterion else exact.value(0)
    own = policy_values(env, late, **criterion)[0]
    asked = {"values": exact, "seed": 0, "delta": 0.001, "max_samples": 10**6, **criterion}
    asked["max_samples"] *= 10 if "average" in criterion else 1
    lower, upper = certify(env, late, **asked).at_start
    assert 0.97 * own - 0.1 < lower <= own < best <= upper < 1.15 * best
    lower, upper = certify(env, exact, **asked).at_start
    assert 0.99 * best < lower <= best <= upper


def test_coverage_with_values_that_are_wrong():
    """At δ = 0.5 each side may miss a quarter of the time. Three standard errors are 0.12."""
    env, criterion = machine(), {"horizon": 6}
    exact = ModifiedPolicyIteration(env, **criterion).learn()
    wrong = ModifiedPolicyIteration(env, gamma=0.3).learn()
    found = [
        certify(env, exact, values=wrong, delta=0.5, seed=seed, max_samples=40_000).at_start
        for seed in range(120)
    ]
    lower, upper = np.transpose(found)
    assert np.mean(lower > exact.value(0)) == pytest.approx(0.25, abs=0.12)
    assert np.mean(upper < exact.value(0)) <= 0.25 + 0.12


def test_the_two_price_call():
    env = gym.make("edp/BermudanOption-v0", assets=2)
    agent = FittedEVI(env, gamma=1, seed=0, width=32).learn(iterations=12)
    found = certify(env, agent, seed=0, delta=0.01, max_samples=10**7)
    assert found.at_start[0] <= 13.9018 <= found.at_start[1]
    assert found.gap < 0.03 * 13.9018
    assert found.claimed == pytest.approx(13.9018, rel=0.03)
    assert "normal" in found.assumptions[0]


@pytest.mark.long
def test_too_many_states_leave_the_upper_side_open_and_say_so():
    env = gym.make("edp/LostSales-v0", lead_time=10)
    values = FittedEVI(env, average=True, seed=0, width=16).learn(iterations=3)

    def capped(observation):
        return min(4, max(56 - observation.sum(), 0))

    found = certify(env, capped, average=True, values=values, seed=0, max_samples=10**6)
    assert abs(found.score + 5.274) < found.margin + 0.01
    assert found.at_start[1] == math.inf
    assert "There is no upper bound, since by step" in str(found)


def test_an_sb3_policy_is_bounded_like_any_other():
    env = machine()
    exact, ppo = ModifiedPolicyIteration(env, gamma=0.7).learn(), PPO(env, gamma=0.7, seed=0)
    lower, upper = certify(env, ppo, values=exact, seed=0, delta=0.001, max_samples=10**6).at_start
    assert lower == pytest.approx(policy_values(env, ppo, gamma=0.7)[0], abs=0.1)
    assert upper == pytest.approx(exact.value(0), rel=0.05)


def test_an_env_gets_a_lower_bound():
    found = certify(Drift(0.5), lambda x: 0, gamma=0.5, seed=0, delta=0.001)
    assert found.at_start[0] < 0.5 / 0.75 < found.score + found.margin < 0.72
    assert "its step as a Problem" in found.reasons[0]


def test_a_total_that_never_ends_has_no_bounds(monkeypatch):
    monkeypatch.setattr("edp_gym.bellman.criteria.total.Total.steps", lambda self: 50)
    exact = ModifiedPolicyIteration(machine(), gamma=0.7).learn()
    found = certify(machine(), late, gamma=1, values=exact, seed=0, max_samples=1000)
    assert found.at_start == (-math.inf, math.inf)
    with pytest.raises(ModelError, match="Give a horizon"):
        compare_policies(machine(), late, late, gamma=1, max_samples=1000)


@pytest.mark.parametrize("criterion", [{"gamma": 0.7}, {"average": True}])
def test_a_paired_comparison_holds_the_true_difference(criterion):
    def early(wear):
        return int(wear >= 3)

    ours, theirs = (policy_values(machine(), rule, **criterion)[0] for rule in (early, late))
    asked = {"seed": 0, "delta": 0.001, "max_samples": 200_000, **criterion}
    low, high = compare_policies(machine(), early, late, **asked).interval
    assert 0 < low <= ours - theirs <= high
    assert compare_policies(machine(), late, late, **asked).interval == pytest.approx((0, 0))


def test_values_that_are_wrong_only_later_leave_no_bias():
    def chain(late_pay):
        return Problem(
            lambda s, a, rng: (min(s + 1, 2), late_pay if s else -890.0),
            range(3),
            range(1),
            start=0,
        )

    wrong = ModifiedPolicyIteration(chain(10_000.0), gamma=0.9).learn()
    lower, upper = certify(chain(100.0), wrong, values=wrong, seed=0, max_samples=10**5).at_start
    assert 8 < lower <= 10 <= upper < 12


def test_a_few_relaxed_paths_do_not_miss_an_uncommon_start():
    def start(rng):
        return int(rng.random() < 0.1)

    env = Problem(lambda s, a, rng: (s, 10 * s + a / 100), range(2), range(101), start=start)
    exact = ModifiedPolicyIteration(env, horizon=50).learn()
    for seed in range(3):
        asked = {"seed": seed, "delta": 0.001, "max_samples": 200_000}
        assert certify(env, lambda s: 90, horizon=50, values=exact, **asked).at_start[1] >= 100


@pytest.mark.parametrize("days", [range(7), Interval(0, 6)])
def test_a_weekly_cycle_has_its_true_gain(days):
    def step(day, daily, rng):
        return (day + 1) % 7, 100.05 if daily else 700.0 * (day == 3)

    week = Problem(step, days, range(2), start=0)
    found = compare_policies(week, lambda day: 0, lambda day: 1, average=True, max_samples=1)
    assert found.improvement == pytest.approx(-0.05, abs=1e-4)


def test_a_policy_with_a_memory_is_refused():
    turns = itertools.cycle([0, 1])
    with pytest.raises(ModelError, match="two different actions"):
        compare_policies(machine(), lambda wear: next(turns), late, gamma=0.7, max_samples=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": [0, 1]}, "an agent or a function"),
        ({"policy": lambda state: 7, "values": np.ones(2)}, "values must be"),
        ({"epsilon": 0.1}, "Leave it out"),
        ({"delta": 2}, "delta"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        certify(battery(), **{"policy": lambda state: 0, "gamma": 0.9, **arguments})


class Put(Drift):
    """Longstaff and Schwartz's first put, which is worth 4.4778, as a user's env."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self):
        self.observation_space = gym.spaces.Box(np.zeros(2), np.array([50, 200]), dtype=np.float64)

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options=options or {"state": np.array([0.0, 36])})

    def step(self, action):
        t, price = self.x
        if action or t >= 50:
            return self.x, max(40 - price, 0), True, False, {}
        growth = math.exp(0.04 / 50 + 0.2 / math.sqrt(50) * self.np_random.standard_normal())
        self.x = np.array([t + 1, price * growth])
        return self.x, 0.0, False, False, {}


@pytest.mark.long
def test_a_grid_that_claims_too_much_says_so(tmp_path):
    grid = {"gamma": math.exp(-0.06 / 50), "bins": (51, 21), "bounds": [(0, 50), (10, 80)]}
    with pytest.warns(ModelWarning, match=r"values claim .* but its policy earns"):
        agent = GridEVI(Put(), seed=0, **grid).learn()
    found = agent.certificate
    assert found.at_start[0] < 4.4778 < found.claimed
    agent.save(tmp_path / "agent")
    assert GridEVI.load(tmp_path / "agent").certificate == found
