"""Whatever is "solved exactly" has the value that pencil and paper give, or is refused."""

import itertools
import math
import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from edp_gym import Interval, ModelError, ModelWarning, Problem, Simulator, policy_values, solve
from edp_gym.adapters.task import Task
from edp_gym.agents import (
    EVI,
    ModifiedPolicyIteration,
    NewsvendorEVI,
    PolicyIteration,
    ValueIteration,
)

pytestmark = pytest.mark.usefixtures("either_route")
# For tests that batch nothing on either route.
ONCE = pytest.mark.parametrize("either_route", ["batched"], indirect=True)


def solved(problem, **keywords):
    return solve(problem, verbose=False, seed=0, **keywords)


class Paying(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(1)

    def __init__(self, reward):
        self.reward = reward

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(self.reward(self.np_random)), True, False, {}


def paying(reward):
    return Problem(lambda s, a, rng: (0, float(reward(rng)), True), range(1), range(1), start=0)


SHARES = pd.Series([0.5, 0.3, 0.15, 0.05], index=[3, 2, 1, 0])
RISK = np.array([1e-5])


@pytest.mark.parametrize(
    ("form", "either_route"),
    [(paying, "batched"), (paying, "unbatched"), (Paying, "batched")],
    indirect=["either_route"],
)
@pytest.mark.parametrize(
    ("reward", "mean"),
    [
        (lambda rng: rng.choice(SHARES.index, p=SHARES), 2.25),
        (lambda rng: (rng.choice([(1, 2), (3, 4)]) * 2)[0], 4),
        (lambda rng: rng.integers(0, 4, dtype=int) + rng.poisson(2, size=None), 3.5),
        (lambda rng: 1.0 if ~(rng.random() < RISK[0]) else -1e6, -9.00001),
        (lambda rng: 1.05 ** rng.geometric(0.05), 21),
        (lambda rng: -1e18 * (rng.binomial(3, 1e-5) == 3), -1000),
        (lambda rng: 2.0 ** (2 * rng.binomial(250, 0.5) - 250), 1.25**250),
        (lambda rng: math.exp(2 * rng.poisson(3)), math.exp(3 * math.expm1(2))),
    ],
)
def test_a_mean_reward(form, reward, mean):
    low, high = solved(form(reward), gamma=1).certificate.at_start
    assert (low, high) == pytest.approx((mean, mean), rel=1e-9)


@pytest.mark.parametrize(
    ("noise", "reward", "mean"),
    [
        (stats.geom(0.05), lambda w: 1.05 ** w[0], 21),
        (stats.binom(3, 1e-5), lambda w: -1e18 * (w[0] == 3), -1000),
    ],
)
def test_a_simulators_tails(noise, reward, mean):
    model = Simulator(lambda s, a, w: (0, reward(w), True), 1, 1, noise=noise)
    assert solved(model, gamma=1).values[0] == pytest.approx(mean, rel=1e-9)


def test_a_cut_tail_is_listed_and_one_that_never_fades_is_warned_of():
    assert not solved(paying(lambda rng: rng.binomial(9, 0.1)), gamma=1).certificate.assumptions
    [cut] = solved(paying(lambda rng: rng.poisson(2)), gamma=1).certificate.assumptions
    assert "tails" in cut
    with pytest.warns(ModelWarning, match="may be infinite"):
        solved(paying(lambda rng: 2.0 ** rng.geometric(0.5)), gamma=1)


def test_the_rarest_outcome_of_a_binomial_decides_a_gain():
    def step(dead, action, rng):
        return (1, 0.0) if dead else (int(rng.binomial(5, 1e-3) == 5), 1.0)

    assert solved(Problem(step, range(2), range(1), start=0), average=True).gain == 0


def arrivals(s, a, rng):
    return rng.binomial(100, 0.1), float(s)


def test_a_range_that_only_a_far_tail_leaves_still_works():
    with pytest.warns(ModelWarning, match="rarer than 1e-14 are left out.*outside range"):
        agent = solved(Problem(arrivals, range(50), range(1), start=0), gamma=0.5)
    assert agent.value(0) == pytest.approx(10)


def test_an_agent_with_the_states_of_truncated_binomials_loads(tmp_path):
    problem = Problem(arrivals, range(101), range(1), start=0)
    old = ValueIteration(Task(problem, plain=True), gamma=0.5).learn()
    old.save(tmp_path / "old.npz")
    assert len(old.values) < len(ValueIteration(problem).values)
    assert ValueIteration.load(tmp_path / "old.npz", problem).value(3) == old.value(3)


def shop(unit):
    def step(state, order, rng):
        demand = rng.poisson(5)
        left = max(state.stock - demand, 0)
        cost = left + 4 * max(demand - state.stock, 0)
        return (min(left + state.arriving, 30), order), -unit * cost

    return Problem(step, {"stock": range(31), "arriving": range(13)}, range(13))


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_a_change_of_units_changes_nothing(unit):
    problem = shop(unit)
    agent = solved(problem, average=True)
    assert agent.gain / unit == pytest.approx(-4.3953, abs=1e-4)
    assert policy_values(problem, agent)[0] == pytest.approx(agent.gain, rel=1e-8, abs=0)


@ONCE
def test_solve_takes_a_tolerance():
    rough = solved(gym.make("FrozenLake8x8-v1"), gamma=0.99, tolerance=0.05)
    assert 1e-6 < rough.error_bound <= 0.05


@pytest.mark.parametrize("sigmas", [4, 5.5])
def test_a_sampled_start_has_its_error_in_the_interval(sigmas):
    def start(rng):
        return int(rng.normal() > sigmas)

    problem = Problem(lambda s, a, rng: (s, -1e6 * s), range(2), range(1), start=start)
    low, high = solved(problem, gamma=0.9).certificate.at_start
    assert -1e4 < low < -1e7 * stats.norm.sf(sigmas) < high


@ONCE
def test_a_time_limit_that_makes_the_score_unattainable_is_named():
    with pytest.warns(ModelWarning, match=r"after 20 steps.*earns 0\.195"):
        solved(gym.make("FrozenLake-v1", max_episode_steps=20), horizon=100)
    for limit, named in ((20, True), (600, False)):
        agent = solved(gym.make("FrozenLake-v1", max_episode_steps=limit), gamma=0.99)
        assert ("time limit" in str(agent.certificate)) == named


@ONCE
def test_a_newsvendor_whose_limits_decide_its_policy_says_so():
    terms = {"order_cost": 35, "holding_cost": 1, "backorder_cost": 15}
    env = gym.make("edp/Newsvendor-v0", demand="uniform(0, 800)", **terms)
    with pytest.warns(ModelWarning, match=r"order up to 741\.\d"):
        NewsvendorEVI(env, gamma=0.995, n=10, noise="stratified", seed=0).learn()


def counting(calls, late):
    def step(x, trade, rng):
        return x, trade * (1.0 if next(calls) < late else -1.0)

    return step


CLAIMS = pd.Series([1.0] * 999 + [-1000.0])


@pytest.mark.filterwarnings("ignore:.*runs in Python")
@pytest.mark.parametrize("states", [range(2), Interval(0, 1)])
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: counting(itertools.count(), 3), "has a memory"),
        (lambda: lambda s, a, rng: (s, CLAIMS.sample().iloc[0]), "global generator"),
        (lambda: lambda s, a, rng: (s, -1.0, 0.5), "0.5 as its third value"),
        (lambda: lambda s, a, rng: (s, -1.0, "lost"), "third value"),
    ],
)
def test_what_no_route_can_allow_for_is_refused_on_each(states, make, words):
    with pytest.raises(ModelError, match=words):
        solved(Problem(make(), states, range(2)), horizon=4, max_samples=20_000)


@pytest.mark.filterwarnings("ignore:.*runs in Python")
@ONCE
def test_a_memory_that_shows_late_is_refused():
    problem = Problem(counting(itertools.count(), 3000), Interval(0, 1), range(1, 3))
    with pytest.raises(ModelError, match="has a memory"):
        solved(problem, horizon=4, max_samples=20_000)


def test_a_step_that_can_tell_a_lazy_uniform_from_a_float_is_not_enumerated():
    problem = paying(lambda rng: isinstance(rng.random(), float))
    with pytest.raises(ModelError, match="another outcome when they are replayed"):
        ValueIteration(problem, gamma=0.5)


SINGLE = np.linspace(0, 0.5, 2001).astype(np.float32)


@ONCE
def test_compiled_code_rounds_and_compares_as_python_does(unbatched):
    def step(s, a, rng):
        both = (round(s * 0.005, 2) >= 7.45, SINGLE[s] > 0.1)
        return s, 100.0 * both[0] - 50.0 * both[1] + any(both)

    agent = ValueIteration(Problem(step, range(2001), range(1)), gamma=0).learn()
    assert agent.model._enumeration.kernel.compiled
    assert agent.values.tolist() == [step(s, 0, None)[1] for s in range(2001)]


@ONCE
def test_compiled_draws_have_numpys_types(unbatched):
    risks = np.array([0.25, 0.5])

    def step(s, a, rng):
        works, east = ~(2 * rng.random() < risks[s]), rng.choice([(0, 1), (1, 3)])[1]
        flags = (rng.integers(2) > 0) + (rng.integers(2) > 0)  # NumPy's `or`
        return s, 1.0 * works + 10 * east + 100 * flags + 1000 * (rng.random() < SINGLE[2000])

    agent = ValueIteration(Problem(step, range(2), range(1)), gamma=0).learn()
    assert agent.values == pytest.approx([595.875, 595.75])

    def doubled(s, a, rng):
        return s, (rng.choice([(1, 2), (3, 4)]) * 2)[0]

    with pytest.warns(ModelWarning, match="runs in Python"):
        assert ValueIteration(Problem(doubled, range(1), range(1)), gamma=0).learn().values == 4


def test_a_set_of_cells_and_a_float32_reward():
    pits, prices = {(0, 1), (1, 1)}, np.float32([0.5, 2])
    problem = Problem(lambda s, a, rng: (s, prices[int(s in pits)]), [range(2)] * 2, range(1))
    assert solved(problem, horizon=1).values.tolist() == [0.5, 2, 0.5, 2]


def short_cut(s, a, rng):
    if s == 3:
        return 3, -1.0, False
    if a:
        return (3, -1.0, False) if rng.random() < 0.1 else (0, -1.0, True)
    return min(s + 1, 2), -1.0, s == 2


def test_a_trap_matters_only_if_the_start_cannot_avoid_it(tmp_path):
    problem = Problem(short_cut, range(4), range(2), start=0)
    agent = solved(problem, gamma=1)
    assert agent.values.tolist() == pytest.approx([-3, -2, -1, -np.inf])
    assert (agent.predict(0)[0], agent.certificate.gap) == (0, pytest.approx(0, abs=1e-9))
    agent.save(tmp_path / "agent.npz")
    loaded = ModifiedPolicyIteration.load(tmp_path / "agent.npz", problem)
    assert loaded.certificate.at_start == agent.certificate.at_start
    with pytest.raises(ModelError, match="state 3 is not finite"):
        solved(Problem(short_cut, range(4), range(2), start=3), gamma=1)


def retiree(least, start=9):
    def step(wealth, eaten, rng):
        return wealth - eaten, math.log(eaten) if eaten else -math.inf

    return Problem(step, range(21), range(least, 21), start=start, feasible=lambda s, c: c <= s)


@pytest.mark.parametrize("least", [0, 1])
def test_no_action_or_a_reward_of_minus_infinity_is_worth_that(least):
    agent = solved(retiree(least), horizon=3, gamma=0.95)
    assert agent.value(9) == pytest.approx(3.1337916)
    assert [agent.value(2), agent.value(2, t=1), agent.value(0)] == [-np.inf, 0, -np.inf]
    assert policy_values(retiree(least), agent)[-1] == pytest.approx(3.1337916)
    assert np.isneginf(agent.to_frame()["value"]).any()
    with pytest.raises(ModelError, match=r"state 2 is not finite.*no feasible action"):
        solved(retiree(least, start=2), horizon=3)
    with pytest.raises(ModelError, match="Only exact solvers"):
        EVI(retiree(least), horizon=3).learn()


@pytest.mark.parametrize("kind", [ValueIteration, PolicyIteration, ModifiedPolicyIteration])
@pytest.mark.parametrize(("criterion", "best"), [({"gamma": 0.5}, 2), ({"average": True}, 1)])
def test_a_tempting_risk_of_a_dead_end_is_not_taken(kind, criterion, best):
    def step(s, bold, rng):
        return s + 1 if s else int(bold and rng.random() < 1e-6), 1.0 + 9 * bold

    problem = Problem(step, range(3), range(2), start=0, feasible=lambda s, a: s < 2)
    agent = kind(problem, **criterion).learn()
    assert (agent.gain or agent.values[0], agent.policy[0]) == (pytest.approx(best), 0)
    assert np.isneginf(agent.values[1:]).all()
    assert policy_values(problem, lambda s: 1, **criterion)[0] == -np.inf


def test_a_search_that_gives_up_says_so():
    def step(s, a, rng):
        return 2 * s + (rng.normal() > 9), 0.0

    with pytest.raises(ModelError, match="gave up, since it draws from a continuous"):
        EVI(Problem(step, range(4), range(1), start=0), gamma=0.5).learn()


def test_a_step_in_python_is_warned_of_before_the_states_are_estimated(monkeypatch):
    monkeypatch.setattr("edp_gym.models.problems.model._VAST", np.inf)  # or it would never search
    calls = itertools.count()

    def step(s, a, rng):
        next(calls)
        return ((s.y + rng.integers(12)) % 200, (s.x + rng.integers(30)) % 200, s.x, s.z % 30), 0.0

    states = {"x": range(200), "y": range(200), "z": range(200), "w": range(30)}
    with pytest.warns(ModelWarning, match="runs in Python"):
        why = Task(Problem(step, states, range(4), start=(9, 9, 9, 0)), one_off=True).best_model()
    assert "too many" in why
    assert next(calls) < 500_000


def test_a_solved_agent_can_be_pickled():
    agent = solved(Problem(short_cut, range(4), range(2), start=0), gamma=0.5)
    again = pickle.loads(pickle.dumps(agent))
    assert (again.value(0), again.predict(0)[0]) == (agent.value(0), agent.predict(0)[0])


def test_a_dropped_certificate_says_why(tmp_path):
    solved(paying(lambda rng: 1), gamma=0.5).save(tmp_path / "agent.npz")
    agent = ModifiedPolicyIteration.load(tmp_path / "agent.npz", paying(lambda rng: 2))
    with pytest.raises(ModelError, match="changed problem"):
        agent.certificate  # noqa: B018
