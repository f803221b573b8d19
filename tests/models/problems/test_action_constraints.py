"""`action_constraints`, against brute force, SciPy and optima that are known in closed form."""

import itertools
import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from edp_gym import Array, Interval, ModelError, ModelWarning, Problem, as_env, simulate, solve
from edp_gym.agents import PPO, Agent, FittedEPI, FittedEVI, GridEVI
from edp_gym.models.spaces.linear_constraints import onto_constraints, packed

SMALL = {"seed": 0, "width": 16, "batch": 1024}


def projected(matrix, lows, highs, proposal, high, strides):
    constraints = packed(np.ravel(matrix) * 1.0, np.ravel(lows), np.ravel(highs), len(high))
    batch = (np.array([row], float) for row in (constraints, proposal, 0 * high, high))
    return onto_constraints(*batch, np.array(strides, float))[0]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 2**31))
def test_floats_go_to_the_nearest_point(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=5) * (np.arange(2)[:, None] == [0, 1, 0, 1, 2])
    high, width = rng.uniform(0.5, 3, 5), rng.choice([0, 0.1, np.inf], 2)
    lows, proposal = matrix @ (rng.random(5) * high), rng.random(5) * high
    action = projected(matrix, lows, lows + width, proposal, high, [0] * 5)
    assert (lows - 1e-11 <= matrix @ action).all()
    assert (matrix @ action <= lows + width + 1e-11).all()
    nearest = optimize.minimize(
        lambda x: (((x - proposal) / high) ** 2).sum(),
        proposal,
        bounds=optimize.Bounds(0, high),
        constraints=list(map(optimize.LinearConstraint, matrix, lows, lows + width)),
        tol=1e-13,
    )
    assert action == pytest.approx(nearest.x, abs=1e-4)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.integers(-5, 7), min_size=4, max_size=4), st.integers(-9, 30), st.integers(0, 2))
def test_integers_keep_a_row_whenever_any_can(row, low, width):
    high, strides = np.array([3, 6, 1, 4]), [1, 2, 1, 1]
    totals = np.array(list(itertools.product(*map(range, [0] * 4, high + 1, strides)))) @ row
    action = projected(row, 1.0 * low, 1.0 * low + width, [2.2, 1, 0.6, 3], high, strides)
    assert (low <= action @ row <= low + width) == ((low <= totals) & (totals <= low + width)).any()
    assert ((action % strides == 0) & (action >= 0) & (action <= high)).all()


def test_the_most_wanted_are_chosen_and_floats_take_up_the_rest():
    ones = np.ones(5)
    assert projected(ones, 0.0, 3.0, [0.6, 1, 0.7, 0.55, 1], ones, ones).tolist() == [0, 1, 1, 0, 1]
    assert projected(ones, 2.0, 2.0, ones, ones, ones).sum() == 2
    assert projected([4, 1], 9.5, 9.5, [0, 0], np.array([5, 2]), [1, 0]).tolist() == [2, 1.5]


def ship(demand, amounts, rng):
    return rng.integers(7), -(1 * amounts[0] + 2 * amounts[1] + 5 * amounts[2])


@pytest.mark.parametrize(
    "constraints",
    [
        lambda demand: (np.ones(3), demand, demand),
        lambda demand: ([1, 1, 1], demand, np.inf),
        lambda demand: (((1, 1.0, 1), (0, 0, 0)), [demand, 0], 99),
    ],
)
def test_an_exact_solution_meets_a_demand_from_the_cheapest_sources(constraints):
    problem = Problem(ship, range(7), Array(range(3), 3), action_constraints=constraints)
    agent = solve(problem, average=True, verbose=False)
    assert agent.predict(5)[0].tolist() == [2, 2, 1]
    assert agent.gain == pytest.approx(-np.mean([0, 1, 2, 4, 6, 11, 16]))
    assert len(agent.action_values(6)) == 1


def test_listed_amounts_count_by_their_values():
    sizes = Array([[0, 5, 20], [1, 2, 30]])
    budget = Problem(
        lambda s, a, rng: (0, 1.0 * a[0] + a[1]),
        range(1),
        sizes,
        action_constraints=lambda s: ((1, 1), 0, 25),
    )
    assert solve(budget, gamma=0.5, verbose=False).value(0) == pytest.approx(44)


RETURNS = np.array([0.0, 0.01, 0.03, 0.02])


def invest(t, weights, rng):
    return t + 1, weights @ RETURNS - 0.02 * (weights @ weights) + rng.normal(0, 0.01)


def all_of_it(t):
    return np.ones(4), 1, 1


def test_weights_sum_to_one_wherever_the_policy_acts(tmp_path):
    """The best weights are ``max(RETURNS − 0.01/1.5, 0) / 0.04``, by the KKT conditions."""
    weights = Array(Interval(0, 1), 4)
    problem = Problem(invest, range(4), weights, start=0, action_constraints=all_of_it)
    agent = FittedEPI(problem, horizon=3, **SMALL).learn(iterations=25)
    action = agent.predict(1, t=1)[0]
    assert action == pytest.approx([0, 1 / 12, 7 / 12, 4 / 12], abs=0.04)
    assert action.sum() == pytest.approx(1, abs=1e-14)

    agent.save(tmp_path / "agent")
    alone = Agent.load(tmp_path / "agent")
    assert alone.predict(1, t=1)[0] == pytest.approx(action, abs=1e-12)
    for source, more in (agent, {}), (alone, {"feasible": None, "action_bounds": None}):
        source.export(tmp_path / "policy.py")
        policy = runpy.run_path(str(tmp_path / "policy.py"))["policy"]
        assert policy(1, 1, action_constraints=all_of_it, **more) == pytest.approx(action, abs=1e-9)

    env = as_env(problem)
    env.reset(seed=0)
    assert env.step(np.array([1.0, 1, 0, 0]))[4]["action"] == pytest.approx([0.5, 0.5, 0, 0])
    with pytest.raises(ModelError, match="not feasible"):
        simulate(problem, lambda t: np.ones(4), steps=2)


WORTH = np.arange(1.0, 41)


def choose(shift, chosen, rng):
    return rng.integers(2), (
        WORTH[: len(chosen)] - 2 * shift * WORTH[: len(chosen)] + 41 * shift
    ) @ chosen


@pytest.mark.parametrize(
    ("count", "rule"),
    [
        (10, {"action_constraints": lambda shift: (np.ones(10), 3, 3)}),
        (10, {"feasible": lambda shift, chosen: chosen.sum() == 3}),
        (40, {"action_constraints": lambda shift: (np.ones(40), 0, 3)}),
    ],
)
def test_the_best_three_of_many_are_chosen(tmp_path, count, rule):
    problem = Problem(choose, range(2), Array(range(2), count), **rule)
    agent = FittedEPI(problem, gamma=0.1, **SMALL).learn(iterations=30)
    agent.save(tmp_path / "agent")
    for actor in (agent, Agent.load(tmp_path / "agent", problem)):
        first, second = map(np.flatnonzero, actor.predict([0, 1])[0])
        assert (len(first), len(second)) == (3, 3)
        assert min(first.min(), count - 1 - second.max()) >= count - 3 - count // 20


def test_a_loaded_agent_warns_of_constraints_that_it_cannot_know(tmp_path):
    def meet(demand, amounts, rng):
        return rng.uniform(0, 1), -amounts[0]

    problem = Problem(
        meet,
        Interval(0, 1),
        Array(Interval(0, 1), 2),
        action_constraints=lambda demand: (np.ones(2), demand**2, demand**2),
    )
    agent = FittedEPI(problem, gamma=0.5, **SMALL).learn(iterations=1)
    assert agent.predict([0.5])[0].sum() == pytest.approx(0.25, abs=1e-15)
    agent.save(tmp_path / "agent")
    with pytest.warns(ModelWarning, match="estimates which actions are feasible"):
        Agent.load(tmp_path / "agent").predict([0.5])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (
            lambda t: (np.ones(4), 5, 5),
            r"no feasible action at state 0, since none .* action_constr",
        ),
        (lambda t: (np.zeros(4), 1, 2), "no feasible action at state 0"),
        (lambda t: ([[1, 1, 0, 0], [0, 1, 1, 0]], 0, 1), r"weights\[1\] in both row 0 and row 1"),
        (lambda t: (np.ones(3), 0, 1), "each of the action's 4 entries"),
        (lambda t: (np.ones(4), [0, 0], 1), "Give one number or one for each row"),
        (lambda t: (np.ones(4), np.nan, 1), "the limit nan"),
        (lambda t: (np.ones(4), 1), r"Return \(A, low, high\)"),
    ],
)
def test_bad_constraints_are_named(rule, message):
    problem = Problem(invest, range(4), Array(Interval(0, 1), 4), start=0, action_constraints=rule)
    with pytest.raises(ModelError, match=message):
        solve(problem, horizon=3, verbose=False)


def test_a_search_that_finds_nothing_says_that_it_was_one():
    weights = Array(Interval(0, 1), 4)
    problem = Problem(invest, range(4), weights, start=0, feasible=lambda t, w: w.sum() == 0.7)
    with pytest.raises(ModelError, match=r"A search found no .* may be one.* action_constraints"):
        solve(problem, horizon=3, verbose=False)


@pytest.mark.parametrize(
    "train",
    [
        lambda problem: GridEVI(problem, gamma=0.5, seed=0, bins=3, action_bins=5).learn(),
        lambda problem: FittedEVI(problem, gamma=0.5, seed=0, width=8, action_bins=5).learn(1),
        lambda problem: PPO(problem, gamma=0.5, seed=0, n_steps=64).learn(64),
    ],
    ids=["grid", "fitted-evi", "ppo"],
)
@pytest.mark.filterwarnings("ignore:GridEVI.s values claim")
def test_other_agents_keep_to_a_shared_stock(train):
    def share(stock, amounts, rng):
        return rng.random(), amounts[0] + 2 * amounts[1]

    def within(stock):
        return np.ones(2), 0, stock

    problem = Problem(share, Interval(0, 1), Array(Interval(0, 1), 2), action_constraints=within)
    stocks = np.linspace(0.01, 1, 30)
    totals = train(problem).predict(stocks[:, None])[0].sum(axis=1)
    assert (totals <= stocks + 1e-12).all()
    assert totals.any()
