"""The agents that sample, under each criterion."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from edp_gym import (
    ModelError,
    ModelWarning,
    TabularGame,
    TabularMDP,
    as_env,
    as_model,
    certify,
    exploitability,
    policy_values,
    write_policy,
)
from edp_gym.agents import (
    EVI,
    PPO,
    AsyncEVI,
    MinimaxEVI,
    PooledEVI,
    QLearning,
    ShapleyIteration,
    ValueIteration,
)
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.experiments.scoring import scorer_for
from problems import HookedForest, forking, gambler, putermans_inventory, swapping

SWEEPING = pytest.mark.parametrize("kind", [EVI, AsyncEVI, PooledEVI])
# A bound on the standard deviation of one draw of r + v(s′), in Puterman's inventory.
DEVIATION = 4


@SWEEPING
def test_putermans_inventory(kind):
    shop, n = putermans_inventory(), 4000
    error = 4 * DEVIATION / np.sqrt(n)
    agent = kind(shop, average=True, n=n, seed=0).learn()
    assert agent.gain == pytest.approx(2.204545, abs=error / 3)  # from ten iterations or more
    assert agent.policy.tolist() == [3, 0, 0, 0]
    agent = kind(shop, horizon=3, n=n, seed=0).learn()
    assert agent.values == pytest.approx([4.1875, 8.0625, 12.125, 14.1875], abs=2 * error)
    assert [agent.predict(0, t)[0] for t in range(3)] == [3, 2, 0]


@pytest.mark.parametrize("kind", [EVI, AsyncEVI, PooledEVI, QLearning])
def test_a_periodic_chain(kind):
    assert kind(swapping(), average=True, seed=0).learn().gain == pytest.approx(0.5, abs=0.01)


def test_an_env_that_has_only_reset_and_step():
    """To wait for ever leaves the forest old 81% of the time, and then pays 4."""
    model = as_model(HookedForest(), use_table=False)
    agent = EVI(model, average=True, n=10, noise="stratified", seed=0).learn(iterations=100)
    assert (agent.gain, agent.policy.any()) == (pytest.approx(3.24, abs=1e-3), False)


@SWEEPING
def test_the_gambler_never_waits_for_luck(kind):
    game = gambler(goal=8)
    agent = kind(game, gamma=1, n=10, noise="stratified", seed=0)
    agent.learn(iterations=100 if kind is AsyncEVI else 10)
    bold = [0.064, 0.16, 0.256, 0.4, 0.496, 0.64, 0.784]
    assert agent.values[1:8] == pytest.approx(bold)
    assert policy_values(game, agent)[1:8] == pytest.approx(bold)


@pytest.mark.parametrize("n", [1, 300])
def test_the_lakes_top_row_is_seen_to_be_a_loop(n):
    lake = gym.make("FrozenLake-v1")
    agent = EVI(lake, gamma=1, n=n, noise="stratified", seed=0).learn(iterations=300)
    assert np.ptp(agent.values[:4]) == 0
    agent.n = 300
    assert policy_values(lake, agent.learn(iterations=300))[0] == pytest.approx(14 / 17)
    assert agent.value(0) == pytest.approx(14 / 17, abs=1e-3)


def test_estimates_that_cannot_be_trusted_say_so():
    with pytest.warns(ModelWarning, match="1 from state 0 and 2 from state 1"):
        EVI(forking(), average=True, seed=0).learn()
    with pytest.warns(ModelWarning, match="still moves by 0.5.*average=True"):
        EVI(swapping(), gamma=1, seed=0).learn()
    with pytest.raises(ModelError, match=r"not finite: in the samples so far.*average=True"):
        PooledEVI(swapping(), gamma=1, seed=0).learn()
    for agent in (EVI(gambler(), gamma=1, n=10, seed=0), QLearning(gambler(), gamma=1, seed=0)):
        with pytest.warns(ModelWarning, match="the policy earned.*PooledEVI"):
            agent.learn()
    for kind in (AsyncEVI, QLearning):
        with pytest.raises(ModelError, match=r"An episode ended.*gamma=1"):
            kind(gambler(goal=8), average=True, seed=0).learn()


def test_an_ending_that_is_drawn_late_is_no_infinite_total():
    rare = TabularMDP([[[0.95, 0.05]], [[0, 1]]], [[-1], [0]], terminal=[False, True])
    agent = PooledEVI(rare, gamma=1, n=1, seed=0)
    with pytest.raises(ModelError, match="in the samples so far"):
        agent.learn(iterations=1)
    agent.learn(iterations=99)
    assert -1 / agent.value(0) == pytest.approx(0.05, abs=4 * np.sqrt(0.05 / 100))


def test_q_learning():
    shop = putermans_inventory()
    agent = QLearning(shop, average=True, seed=0).learn(400_000)
    assert (agent.gain, *agent.policy) == pytest.approx((2.204545, 3, 0, 0, 0), abs=0.1)
    agent = QLearning(as_env(shop, max_episode_steps=2), horizon=3, seed=0).learn(400_000)
    assert [agent.predict(0, t)[0] for t in (0, 2)] == [3, 0]
    assert QLearning(gym.make("CliffWalking-v1"), gamma=1, seed=0).learn().value(
        36
    ) == pytest.approx(-13)
    # Through reset and step: a young forest is cut only in the last step.
    agent = QLearning(HookedForest(), horizon=3, seed=0).learn(3000)
    assert [agent.predict(1, t)[0] for t in (1, 2)] == [0, 1]


def test_sb3_sees_the_time_and_states_its_discount():
    """Action 0 invests and pays later. Action 1 pays a little at once."""
    choice = TabularMDP([[[0, 1], [1, 0]]] * 2, [[0, 0.3], [1, 1.3]], start=0)
    env = as_env(choice, max_episode_steps=1)
    quick = {"n_steps": 128, "learning_rate": 0.01, "n_epochs": 4, "seed": 0}
    agent = PPO(env, horizon=2, **quick).learn(1500)
    assert (agent.predict(0, 0, deterministic=True)[0], agent.sb3.gamma) == (0, 1)
    assert scorer_for(env, Horizon(2, 1)).score(agent)["return"] == pytest.approx(1.3)
    for given, used in ((None, 0.99), (0.9, 0.9)):
        agent = PPO(env, average=True, training_gamma=given)
        assert (agent.sb3.gamma, agent.settings["training_gamma"]) == (used, used)


def test_evaluate_policy_gives_the_score_of_a_horizon():
    agent = ValueIteration(gym.make("FrozenLake-v1"), horizon=100).learn()
    mean, _ = evaluate_policy(agent, make_vec_env("FrozenLake-v1", 8, seed=0), 400)
    assert mean == pytest.approx(0.744190, abs=4 * np.sqrt(0.75 * 0.25 / 400))


def test_the_clock(tmp_path):
    agent = ValueIteration(putermans_inventory(), horizon=3).learn()
    orders, state = agent.predict([0, 0, 0], (np.array([1, 2, 2]),), [False, False, True])
    assert (orders.tolist(), state[0].tolist()) == ([2, 0, 3], [2, 3, 1])
    with pytest.warns(ModelWarning, match="outlasted the horizon of 3"):
        assert agent.predict(0, 7)[0] == 0
    for call in (lambda: agent.predict(0, "now"), lambda: agent.value(0, 4)):
        with pytest.raises(ModelError, match=r"state must be|t is 4"):
            call()
    with pytest.raises(ModelError, match="evaluate it with horizon=3"):
        policy_values(putermans_inventory(), agent, gamma=0.9)
    assert agent.to_frame().query("state == 0")[["t", "action"]].values.tolist() == [
        [0, 3],
        [1, 2],
        [2, 0],
    ]
    assert [axes.get_ylabel() for axes in agent.plot().axes[:2]] == ["t", "t"]
    write_policy(agent, tmp_path / "policy.csv")
    lines = (tmp_path / "policy.csv").read_text(encoding="utf-8-sig").splitlines()
    assert (lines[0], lines[5], len(lines)) == ("state,action,value,t", "0,2,2,1", 13)


@pytest.mark.parametrize("kind", [ShapleyIteration, MinimaxEVI])
def test_a_game_with_a_horizon(kind):
    """A match at action 0 moves to a state that pays 1 a step, so the stakes fall with time."""
    transitions = np.tile([[[[1.0, 0]]], [[[0, 1]]]], (1, 2, 2, 1))
    transitions[0, 0, 0] = 0, 1
    game = TabularGame(transitions, [np.eye(2), np.ones((2, 2))])
    agent = kind(game, horizon=2, seed=0).learn()
    # The last step is worth ½. The first is the game [[2, ½], [½, 1½]].
    assert (agent.value(0, 1), agent.value(0)) == pytest.approx((0.5, 1.1))
    assert agent.policy_by_time[:, 0, 0] == pytest.approx([0.4, 0.5])
    assert exploitability(game, agent) == pytest.approx(0, abs=1e-9)
    assert exploitability(game, np.full((2, 2), 0.5), horizon=2) == pytest.approx(0.1)
    scores = scorer_for(as_env(game), Horizon(2, 1)).score(agent)
    assert (scores["return"], scores["exploitability"]) == pytest.approx((1.55, 0))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"average": True, "gamma": 0.9}, "Give one of them"),
        ({"average": True, "horizon": 3}, "Give one of them"),
        ({"average": "yes"}, "True or False"),
        ({"horizon": 0}, "whole number of at least 1"),
        ({"horizon": 2, "initial_values": 1}, "leave initial_values out"),
    ],
)
def test_keywords_that_make_no_criterion(keywords, message):
    with pytest.raises(ModelError, match=message):
        EVI(swapping(), **keywords)


def test_a_criterion_cannot_change_on_loading_and_by_default_is_certified_from_the_start(tmp_path):
    (agent := EVI(swapping(), horizon=2)).save(tmp_path / "agent")
    with pytest.raises(ModelError, match="rests on its criterion"):
        EVI.load(tmp_path / "agent", swapping(), horizon=3)
    found = certify(swapping(), agent, max_samples=100)
    assert found.at_start[0] <= found.score == 1
    assert found.at_start[1] == 2  # from the table's rewards alone
