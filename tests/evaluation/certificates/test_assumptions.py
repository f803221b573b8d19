"""Ordinary mistakes must not get round what a bound rests on."""

import random
import re

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelError, ModelWarning, Simulator, TabularGame, TabularMDP, certify, solve
from edp_gym.agents import EPI, CertifiedEVI, GridEVI, PooledEVI, ShapleyIteration, ValueIteration
from problems import FOREST_P, FOREST_R, FOREST_VALUES, HookedForest, forest

PRICE = 1.0


def priced(state, action, w):
    return 0, PRICE, False


class Stall(HookedForest):
    def step(self, action):
        return 0, PRICE, False, False, {}


class Slope(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        self.place = (options or {}).get("state", np.zeros(1, np.float32))
        return self.place, {}

    def step(self, action):
        return self.place, PRICE, False, False, {}


def one_state():
    return Simulator(priced, 1, 1, reward_range=(0, 5))


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("kind", "make", "settings"),
    [
        (PooledEVI, one_state, {}),
        (PooledEVI, Stall, {}),
        (CertifiedEVI, one_state, {"epsilon": 0.05}),
        (CertifiedEVI, Stall, {"epsilon": 0.5, "reward_range": (0, 5)}),
        (GridEVI, Slope, {"bins": 3}),
    ],
)
def test_kept_samples_belong_to_one_problem(kind, make, settings, saved, monkeypatch, tmp_path):
    agent = kind(make(), gamma=0.5, seed=0, **settings).learn().learn()
    assert agent.values[0] == pytest.approx(2, rel=1e-5)
    agent.save(tmp_path / "agent.npz")
    monkeypatch.setitem(globals(), "PRICE", 4.0)
    agent = kind.load(tmp_path / "agent.npz", make()) if saved else agent
    with pytest.warns(ModelWarning, match="problem has changed"):
        agent.learn()
    assert agent.values[0] == pytest.approx(8, rel=1e-5)
    if kind is CertifiedEVI:
        assert agent.certificate.lower[0] <= 8 <= agent.certificate.upper[0]


def test_another_table_of_the_same_shape_is_another_problem(tmp_path):
    PooledEVI(forest(), gamma=0.9, seed=0).learn().save(tmp_path / "agent.npz")
    agent = PooledEVI.load(tmp_path / "agent.npz", TabularMDP(FOREST_P, 0 * FOREST_R))
    with pytest.warns(ModelWarning, match="problem has changed"):
        assert not agent.learn(iterations=1).values.any()


def lottery(state, action, w):
    return 0, 1000.0 * action * (w[0] < 0.001), True


@pytest.mark.parametrize("seed", range(3))
def test_an_observed_range_warns_and_needs_some_width(seed):
    with pytest.warns(ModelWarning, match="rewards observed"):
        proof = solve(Simulator(lottery, 1, 2), gamma=0.5, epsilon=0.5, seed=seed).certificate
    assert proof.lower[0] <= 1 <= proof.upper[0]


def test_a_reward_that_never_varies_ends_without_a_bound():
    with pytest.warns(ModelWarning) as caught:
        agent = solve(Simulator(priced, 1, 1), gamma=0.5, epsilon=0.5, seed=0)
    assert (agent.converged, agent.certificate.gap) == (False, np.inf)
    assert re.search("samples paid 1.*Give reward_range", str(caught[-1].message))


@pytest.mark.parametrize("chance", [0.3, 0.001])
def test_a_policy_that_draws_is_refused(chance):
    dice = random.Random(0)
    with pytest.raises(ModelError, match="two different actions"):
        certify(forest(), lambda age: int(dice.random() < chance), gamma=0.9)


def test_a_setting_changed_after_convergence_counts():
    agent = solve(forest(), gamma=0.9, epsilon=5, seed=0)
    agent.epsilon = 1
    assert agent.learn().certificate.gap <= 1
    agent.gamma = 0.5
    with pytest.raises(ModelError, match=r"rest on gamma=0\.9"):
        agent.learn()
    solver = ValueIteration(forest(), gamma=0.5, tolerance=1).learn()
    solver.gamma, solver.tolerance = 0.9, 1e-9
    assert solver.learn().values == pytest.approx(FOREST_VALUES)


def test_epi_with_no_epsilon_never_stops_early():
    steady = TabularMDP(np.ones((1, 1, 1)), [[1]])
    assert EPI(steady, gamma=0.5, epsilon=0).learn(iterations=9).iterations == 9
    agent = EPI(steady, gamma=0.5).learn()
    agent.epsilon = 0
    assert agent.learn(iterations=3).iterations == 5


@pytest.mark.parametrize("large", [1e10, 1e14, 1e18, 1e100])
def test_one_huge_payoff_does_not_blur_a_games_value(large):
    game = TabularGame(np.ones((1, 2, 2, 1)), [[[large, 0], [0, 1]]])
    assert ShapleyIteration(game, gamma=0).learn().values == pytest.approx([large / (large + 1)])


def test_rewards_that_overflow_are_refused():
    pennies = TabularGame(np.ones((1, 2, 2, 1)), [[[1e308, -1e308], [-1e308, 1e308]]])
    with pytest.raises(ModelError, match="payoffs"):
        ShapleyIteration(pennies, gamma=0.5).learn()
    with pytest.raises(ModelError, match="Scale the rewards"):
        ValueIteration(TabularMDP(np.ones((1, 1, 1)), [[1e308]]), gamma=0.9).learn()
