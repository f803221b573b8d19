"""Published optima and closed forms. `scripts/benchmarks/average_reward.py` has the slow ones."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse, stats

from edp_gym import ModelError, ModelWarning, Problem, Simulator, TabularMDP, policy_values
from edp_gym.agents import ModifiedPolicyIteration, PolicyIteration, ValueIteration
from problems import forking, gambler, putermans_inventory, swapping

SOLVERS = pytest.mark.parametrize(
    "kind", [ValueIteration, PolicyIteration, ModifiedPolicyIteration]
)


def solved(env, **criterion):
    agent = ModifiedPolicyIteration(env, **criterion).learn()
    assert agent.converged
    return agent


@pytest.mark.parametrize(
    ("name", "arguments", "cost"),
    [
        ("LostSales", {"penalty": 4, "lead_time": 1}, 4.0407),
        ("LostSales", {"penalty": 4, "lead_time": 2}, 4.3953),
        ("LostSales", {"penalty": 9, "lead_time": 3}, 6.5314),
        ("LostSales", {"penalty": 9, "lead_time": 4}, 6.8359),
        ("CrissCross", {}, 0.6706),
        ("CrissCross", {"arrival_rate": 0.6, "second_rate": 1, "buffers": 30}, 2.8288),
    ],
)
def test_the_shipped_problems(name, arguments, cost):
    agent = solved(gym.make(f"edp/{name}-v0", **arguments), average=True)
    assert agent.gain == pytest.approx(-cost, abs=5e-5)


def test_lost_sales_with_a_fixed_cost():
    def step(state, order, rng):
        left = state.stock - rng.poisson(5)
        cost = max(left, 0) + 14 * max(-left, 0) + 5 * (order > 0)
        return (min(max(left, 0) + state.due, 45), order), -cost

    shop = Problem(step, {"stock": range(46), "due": range(21)}, range(21))
    assert solved(shop, average=True).gain == pytest.approx(-11.4631, abs=5e-5)


@SOLVERS
@pytest.mark.parametrize(
    ("mean", "reorder", "up_to", "cost"),
    [(10, 6, 40, 35.02156), (22, 16, 68, 51.63230), (23, 17, 52, 52.75674)],
)
def test_zheng_and_federgruen(kind, mean, reorder, up_to, cost):
    """An action is the level after ordering."""
    levels, demands = np.arange(-10, 91), np.arange(100)
    left, chances = levels[:, None] - demands, stats.poisson(mean).pmf(demands)
    rows = np.array([np.bincount(np.maximum(row + 10, 0), chances, 101) for row in left])
    rewards = -np.maximum(left, -9 * left) @ chances - 64 * (levels > levels[:, None])
    model = TabularMDP([rows] * 101, rewards, feasible=levels >= levels[:, None])
    agent = kind(model, average=True).learn()
    assert agent.gain == pytest.approx(-cost, abs=5e-6)
    assert levels[agent.policy].tolist() == np.where(levels <= reorder, up_to, levels).tolist()


@SOLVERS
def test_putermans_inventory(kind):
    shop = putermans_inventory()
    assert kind(shop, average=True).learn().gain == pytest.approx(2.204545, abs=1e-6)
    assert kind(shop, gamma=0.9).learn().value(0) == pytest.approx(17.531810, abs=1e-6)
    agent, state, orders = kind(shop, horizon=3).learn(), None, []
    assert agent.values == pytest.approx([4.1875, 8.0625, 12.125, 14.1875])
    assert [agent.value(3, t) for t in (2, 3)] == [5, 0]
    for _ in range(3):
        order, state = agent.predict(0, state)
        orders.append(order)
    assert orders == [3, 2, 0]


@SOLVERS
def test_periodic_and_multichain_problems(kind):
    swap = kind(swapping(), average=True).learn()
    assert (swap.gain, *swap.values) == pytest.approx((0.5, 0, 0.5), abs=1e-7)
    assert kind(forking(), average=True).learn().gain == pytest.approx([1, 2, 1.5])


@SOLVERS
def test_frozen_lake_and_the_gambler(kind):
    lake = gym.make("FrozenLake-v1")
    assert kind(lake, horizon=100).learn().value(0) == pytest.approx(0.744190, abs=1e-6)
    agent = kind(lake, gamma=1).learn()
    assert (agent.value(0), policy_values(lake, agent)[0]) == pytest.approx([14 / 17] * 2)
    agent = kind(gambler(), gamma=1).learn()
    assert agent.values[[1, 50, 99]] == pytest.approx([0.00206562, 0.4, 0.96433297], abs=1e-8)
    assert agent.policy[1:100].all()
    with pytest.warns(ModelWarning, match="Episodes end, so the gain is 0.*gamma=1"):
        kind(lake, average=True).learn()


def walk(n, stride=1):
    """A fair walk that stays put at the ends. A large stride makes its graph wide."""
    states = np.arange(n).repeat(2)
    following = (states + np.tile([-stride, stride], n)).clip(0, n - 1)
    return sparse.csr_array((np.full(2 * n, 0.5), (states, following)))


@SOLVERS
def test_chains_too_slow_for_sweeps(kind):
    n, states = 2001, np.arange(2001)
    agent = kind(TabularMDP(walk(n), states[:, None] / n), average=True).learn()
    assert abs(agent.gain - 1000 / n) <= agent.error_bound < 1e-6
    ruin = TabularMDP(walk(n), -np.ones((n, 1)), terminal=states % 2000 == 0)
    agent = kind(ruin, gamma=1).learn()
    assert np.abs(agent.values + states * (2000 - states)).max() <= agent.error_bound < 0.01


def test_a_graph_too_wide_for_elimination():
    n, rng = 5000, np.random.default_rng(0)
    places = np.arange(n).repeat(4), rng.integers(n, size=4 * n)
    moves = sparse.csr_array((np.full(4 * n, 0.25), places), (n, n))
    ends, exact = np.arange(n) < 5, rng.normal(size=n)
    exact[ends] = 0
    agent = solved(TabularMDP(moves, (exact - moves @ exact)[:, None], terminal=ends), gamma=1)
    assert np.abs(agent.values - exact).max() <= agent.error_bound < 1e-8


def test_time_in_the_state_takes_one_backward_pass(monkeypatch):
    """Selling one seat, where each of 300 periods brings an offer of 1 or 3."""

    def step(state, lowest, w):
        offer = 1 + 2 * w[0]
        sold = offer >= lowest
        return min(state + 1, 299), offer * sold, sold or state == 299

    monkeypatch.delattr("edp_gym.bellman.operators.undiscounted.Equations")
    agent = solved(Simulator(step, 300, 4, noise=stats.bernoulli(0.01)), gamma=1)
    assert agent.values == pytest.approx(3 - 2 * 0.99 ** np.arange(300, 0, -1))
    assert (agent.iterations, agent.error_bound < 1e-12) == (1, True)


def test_free_loops():
    # State 0 may wait for nothing, or pay to end. State 1 may wait, or end for nothing.
    rows = [[[1, 0, 0], [0, 0, 1]], [[0, 1, 0], [0, 0, 1]], [[0, 0, 1]] * 2]
    agent = solved(TabularMDP(rows, [[0, -1], [0, 0], [0, 0]], terminal=[0, 0, 1]), gamma=1)
    assert (agent.values.tolist(), agent.policy[:2].tolist()) == ([0, 0, 0], [0, 1])
    # Buying and selling at one price ties with leaving, and has no total.
    rows = [[[0, 1, 0], [0, 0, 1]], [[1, 0, 0], [0, 0, 1]], [[0, 0, 1]] * 2]
    trade = TabularMDP(rows, [[-0.3, 2], [0.3, 0], [0, 0]], terminal=[0, 0, 1])
    agent = solved(trade, gamma=1)
    assert (*agent.values, *agent.policy[:2]) == pytest.approx((2, 2.3, 0, 1, 0))
    with pytest.warns(ModelWarning, match="From state 0 the policy may circle"):
        assert np.isnan(policy_values(trade, [0, 0, 0], gamma=1)[:2]).all()


def test_an_infinite_total_is_named():
    with pytest.raises(ModelError, match=r"state \(stock=0, .* not finite.*average=True"):
        solved(gym.make("edp/LostSales-v0"), gamma=1)
    with pytest.warns(ModelWarning, match="not finite"):
        totals = policy_values(gym.make("CliffWalking-v1"), lambda state: 2, gamma=1)
    assert totals[[0, 11]].tolist() == [-np.inf, -3]


def test_a_horizon_that_cannot_fit_is_refused():
    with pytest.raises(ModelError, match=r"4 states at each of 1,000,000,000,000 times.*GiB"):
        ValueIteration(putermans_inventory(), horizon=10**12)


@pytest.mark.parametrize("criterion", [{"average": True}, {"horizon": 2}, {"gamma": 1}])
def test_a_loaded_answer_is_checked_against_the_env(criterion, tmp_path):
    def paying(reward):
        return TabularMDP([[[1, 0]], [[1, 0]]], [[reward], [reward]], terminal=ends)

    ends = ["gamma" in criterion, False]
    before = solved(paying(1), **criterion)
    before.save(tmp_path / "agent")
    assert ModifiedPolicyIteration.load(tmp_path / "agent", paying(1)).converged
    after = ModifiedPolicyIteration.load(tmp_path / "agent", paying(5)).learn()
    assert (after.gain or after.value(1)) == pytest.approx(5 * (before.gain or before.value(1)))
