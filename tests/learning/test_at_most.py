"""`solve(at_most=...)`, against linear programs over occupancy measures."""

import itertools
import warnings

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import poisson

from edp_gym import Interval, ModelError, ModelWarning, Problem, policy_values, solve
from edp_gym.agents import Agent
from problems import Forest, chain_score, shop, shop_tables

SHOP, (MOVES, MEANS) = shop(), shop_tables()


def linear_program(limits, gamma=1.0, horizon=None, average=False):
    """The best score of a randomised policy from an empty shop, and the limits' multipliers."""
    states, orders = np.nonzero(np.isfinite(MEANS["reward"]))
    out, into, stages = (
        1.0 * (np.arange(13)[:, None] == states),
        MOVES[states, orders].T,
        horizon or 1,
    )
    flows = np.kron(np.eye(stages), out) - gamma * np.kron(np.eye(stages, k=-bool(horizon)), into)
    flows = np.vstack([np.ones(len(states)), flows]) if average else flows
    paid, *figures = (np.tile(MEANS[name][states, orders], stages) for name in ("reward", *limits))
    found = linprog(-paid, figures, [*limits.values()], flows, np.eye(len(flows))[0])
    return -found.fun, -found.ineqlin.marginals


@pytest.mark.parametrize(
    ("asked", "limits", "short"),
    [
        ({"gamma": 0.9}, {"lost": 0.4}, 0.03),
        ({"average": True}, {"lost": 0.04}, 0.03),
        ({"horizon": 10}, {"lost": 0.4}, 0.005),
        ({"horizon": 10}, {"lost": 1.0, "left": 17.0}, 0.01),
        ({"average": True}, {"lost": 0.1, "left": 1.8}, 0.121),  # no deterministic one is nearer
        ({"average": True}, {"lost": 5}, 1e-8),
    ],
    ids=str,
)
def test_the_bound_and_the_prices_are_those_of_the_linear_program(asked, limits, short):
    agent, (best, prices) = (
        solve(SHOP, **asked, at_most=limits, verbose=False),
        linear_program(limits, **asked),
    )
    low, high = agent.certificate.at_start
    assert high == pytest.approx(best, rel=1e-7)
    assert [*agent.prices.values()] == pytest.approx(prices, abs=1e-5)
    assert best * (1 + short) <= low == pytest.approx(policy_values(SHOP, agent)[0])
    assert "average" in asked or agent.value(0) == pytest.approx(low)
    for name, limit in limits.items():
        assert agent.certificate.figures[name] == pytest.approx(
            policy_values(SHOP, agent, of=name)[0]
        )
        assert agent.certificate.figures[name] <= limit


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_deterministic_policy_of_a_small_problem(seed):
    rng, states = np.random.default_rng([7, seed]), range(5)
    moves, paid = rng.dirichlet(np.full(5, 0.4), (5, 3)), rng.random((5, 3))
    used = rng.random((5, 3)) + paid

    def step(state, action, rng):
        return (
            rng.choice(5, p=moves[state, action]),
            paid[state, action],
            {"used": used[state, action]},
        )

    scores, figures = np.transpose(
        [
            [
                chain_score(moves[states, policy], own[states, policy], 0.9)[0]
                for own in (paid, used)
            ]
            for policy in itertools.product(range(3), repeat=5)
        ]
    )
    limit = np.quantile(figures, 0.4)
    agent = solve(
        Problem(step, states, range(3), start=0), gamma=0.9, at_most={"used": limit}, verbose=False
    )
    assert agent.certificate.score == pytest.approx(scores[figures <= limit].max())


def test_an_envs_info_can_be_limited():
    class Old(Forest):
        def step(self, action):
            old = self.age == 2
            return *super().step(action)[:4], {"old": old}

    agent = solve(Old(), average=True, at_most={"old": 0}, verbose=False)
    assert agent.gain == pytest.approx(0.9 / 1.9)  # cut at an age of 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"at_most": {"lost": -1}}, "No policy keeps the limits.* lost = .* against -1"),
        ({"at_most": {"lost": 0.01, "left": 0.5}}, "No policy keeps the limits.*, and left = "),
        ({"at_most": {"loss": 1}}, "Unknown metric 'loss'. Did you mean 'lost'"),
        ({"at_most": 0.05}, "must be a dict"),
        ({"at_most": {"lost": 1}, "epsilon": 0.1}, "Give one of them"),
    ],
)
def test_bad_limits_are_named(arguments, words):
    with pytest.raises(ModelError, match=words):
        solve(SHOP, average=True, verbose=False, **arguments)


def test_limits_that_only_a_mixture_keeps_are_not_called_impossible():
    problem = Problem(lambda s, a, rng: (0, 0.0, {"x": a, "y": 1 - a}), range(1), range(2))
    with pytest.raises(ModelError, match="A randomised policy could keep the limits"):
        solve(problem, average=True, at_most={"x": 0.6, "y": 0.6}, verbose=False)


def test_a_saved_agent_keeps_its_certificate_while_the_problem_is_the_same(tmp_path):
    agent = solve(SHOP, horizon=5, at_most={"lost": 0.2}, verbose=False)
    agent.save(path := tmp_path / "agent")
    for loaded in Agent.load(path), Agent.load(path, SHOP).learn():
        assert (loaded.certificate, loaded.prices) == (agent.certificate, agent.prices)

    step = SHOP.step

    def losing_more(stock, order, rng):
        left, reward, figures = step(stock, order, rng)
        return left, reward, {"lost": 2 * figures["lost"]}

    other = Problem(losing_more, range(13), range(13), start=0, action_bounds=SHOP.action_bounds)
    assert not hasattr(Agent.load(path, other), "certificate")


@pytest.mark.long
@pytest.mark.parametrize("fitted", [False, True])
def test_simulation_shows_that_a_limit_is_kept(fitted, tmp_path):
    """Under exponential demand, an order q loses exp(−q). At a price of p, it is best at log p."""

    def step(state, order, rng):
        return state, -order, {"lost": max(rng.exponential() - order, 0.0)}

    orders = Interval(0, 6) if fitted else np.arange(0, 6, 0.05).tolist()
    problem = Problem(step, Interval(0, 1) if fitted else range(1), orders)
    asked = {"gamma": 0.5} if fitted else {"horizon": 2}
    agent = solve(problem, **asked, at_most={"lost": 0.2}, seed=0, max_samples=10**6, verbose=False)
    found, order = agent.certificate, agent.actions_at(np.linspace(0, fitted, 99)[:, None])
    true = 2 * np.exp(-order * (1 if fitted else 0.05)).mean()
    assert found.intervals["lost"][0] - 0.01 < true < found.intervals["lost"][1] + 0.01 <= 0.21
    assert -2 * np.log(10) * 1.06 < found.at_start[0] <= -2 * np.log(10) <= found.at_start[1]
    assert agent.prices["lost"] == pytest.approx(10, rel=0.2)
    agent.save(tmp_path / "agent")
    Agent.load(tmp_path / "agent", problem).learn(iterations=1)  # no warning of a changed problem


def test_the_least_holding_cost_for_a_service_level():
    def step(stock, order, rng):
        demand = rng.poisson(5)
        left, lost = max(stock + order - demand, 0), max(demand - stock - order, 0)
        return left, -left, {"lost": lost}

    shop = Problem(step, range(21), range(21), start=0, action_bounds=lambda s: (0, 20 - s))
    agent = solve(shop, average=True, at_most={"lost": 0.25}, verbose=False)
    demands = np.arange(8)
    up_to_8 = -(8 - demands) @ poisson.pmf(demands, 5)  # the lowest level that keeps the limit
    assert policy_values(shop, agent, average=True, of="lost")[0] <= 0.25
    assert policy_values(shop, agent, average=True)[0] >= up_to_8 - 1e-8


def test_a_service_level_with_no_penalty_by_simulation(tmp_path):
    def step(_, stock, rng):
        demand = rng.uniform(0, 10)
        return 0.0, -max(stock - demand, 0), True, {"lost": max(demand - stock, 0)}

    stall = Problem(step, Interval(0, 1), range(11), start=0.0)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        agent = solve(
            stall, gamma=1, at_most={"lost": 0.3}, seed=0, max_samples=30_000, verbose=False
        )
    agent.save(tmp_path / "agent")
    # A stock of q loses (10 − q)² / 20, so 8 is the least that will do.
    assert Agent.load(tmp_path / "agent").predict([0.0])[0] in (8, 9)


@pytest.mark.filterwarnings("ignore::edp_gym.errors.ModelWarning")
def test_a_number_never_seen_above_0_is_not_known_to_be_0():
    def step(state, action, rng):
        return 0.0, rng.normal(), True, {"fires": float(rng.random() < 1e-9)}

    plant = Problem(step, Interval(0, 1), range(2), start=0.0)
    with pytest.raises(ModelError, match="even above a mean of 0"):
        solve(plant, gamma=1, at_most={"fires": 0}, seed=0, max_samples=5000, verbose=False)
