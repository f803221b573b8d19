"""Fitted policy iteration, against optima that are known in closed form."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

import edp_gym
from edp_gym import Array, Interval, ModelWarning, Problem
from edp_gym.agents import Agent, FittedEPI

SMALL = {"seed": 0, "width": 16, "batch": 1024}
A, B = np.array([[1.05, 0.3], [0.0, 0.9]]), np.array([[0.5, 0.0], [0.2, 1.0]])


def regulate(x, u, rng):
    return A @ x + B @ u + rng.normal(0, 0.5, size=2), -(x @ x + u @ u)


def test_an_unstable_regulator_comes_near_riccatis_cost(tmp_path):
    line, root = Interval(-np.inf, np.inf), 0.9**0.5
    problem = Problem(regulate, Array(line, 2), Array(Interval(-8, 8), 2), start=[0, 0])
    agent = FittedEPI(problem, gamma=0.9, **SMALL).learn(iterations=24)
    states = np.random.default_rng(0).normal(0, 0.7, (200, 2))
    gain = np.linalg.lstsq(states, agent.predict(states)[0], rcond=None)[0].T
    cost = solve_discrete_lyapunov(root * (A + B @ gain).T, np.eye(2) + gain.T @ gain)
    best = solve_discrete_are(root * A, root * B, np.eye(2), np.eye(2))
    assert 1 <= np.trace(cost) / np.trace(best) < 1.02
    assert agent.value([0, 0]) == pytest.approx(-0.25 * np.trace(best) * 9, rel=0.1)
    agent.save(tmp_path / "agent")
    assert np.array_equal(
        Agent.load(tmp_path / "agent").predict(states)[0], agent.predict(states)[0]
    )


WORTH = np.arange(1.0, 21)


def spend(budget, amounts, rng):
    total = 0.0
    for k in range(20):
        total += WORTH[k] * amounts[k] ** 0.5
    return rng.integers(200, 401), total


def allocation():
    def affordable(budget, amounts):
        return amounts.sum() <= budget

    return Problem(spend, range(200, 401), Array(range(101), 20), feasible=affordable)


def test_twenty_integers_share_a_budget():
    """By Cauchy and Schwarz, no allocation earns more than |worth|·√budget."""
    problem, budgets = allocation(), np.arange(200, 401)
    agent = FittedEPI(problem, gamma=0.1, **SMALL).learn(iterations=16)
    amounts, _ = agent.predict(budgets)
    assert (amounts.dtype, (amounts.sum(axis=1) <= budgets).all()) == (np.int64, True)
    assert (np.sqrt(amounts) @ WORTH / np.sqrt(budgets)).mean() > 0.98 * np.linalg.norm(WORTH)
    env = edp_gym.as_env(problem)
    env.reset(options={"state": 300})
    assert env.step(np.full(20, 100))[4]["action"].tolist() == [15] * 20


def test_a_rule_acts_until_it_is_beaten(tmp_path):
    def echelon(s):
        wanted = np.array([6.49, 12.02, 22.71]) - np.cumsum(s)[[0, 1, 3]]
        return np.clip(wanted, 0, [min(s[1], 30), min(s[2], 30), 30])

    env, state = gym.make("edp/SerialSystem-v0"), np.array([1.0, 5, 6, 5])
    agent = FittedEPI(env, average=True, start_from=echelon, **SMALL).learn(iterations=4)
    assert agent.predict(state)[0] == pytest.approx(echelon(state))
    assert agent.gain == pytest.approx(-47.66, rel=0.1)
    with pytest.warns(ModelWarning, match="start_from, which cannot be saved"):
        agent.save(tmp_path / "agent")
    idle = FittedEPI(env, average=True, start_from=lambda s: (0, 0, 0), **SMALL)
    assert idle.learn(iterations=8).predict(state)[0].any()


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "criterion", "required"),
    [
        ("AirlineNetwork", {"horizon": 200}, 27_800),
        ("JointReplenishment", {"gamma": float(np.exp(-0.05 / 52))}, -21_925),
        ("SerialSystem", {"average": True}, -47.66 * 1.015),
    ],
)
def test_the_shipped_problems_come_near_their_published_scores(name, criterion, required):
    agent = edp_gym.solve(gym.make(f"edp/{name}-v0"), **criterion, seed=0, verbose=False)
    assert agent.certificate.at_start[0] > required


def test_a_rare_stock_out_keeps_its_weight():
    """Under exponential demand, an order q costs q + 50·exp(−q), which is least at log 50."""

    def step(state, order, rng):
        return state, -order - 50 * max(rng.exponential() - order, 0.0)

    agent = FittedEPI(Problem(step, Interval(0, 1), Interval(0, 6)), gamma=0.5, seed=0)
    orders = agent.learn(800_000).actions_at(np.linspace(0, 1, 50)[:, None])
    assert np.mean(orders + 50 * np.exp(-orders)) < 1.01 * (1 + np.log(50))
