"""`solve` on a large problem, when samples or time are short, or it is interrupted."""

import math
import signal

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import Interval, ModelWarning, Problem, deadline, solve
from edp_gym.adapters.task import Task
from edp_gym.agents import FittedEPI, FittedEVI, ModifiedPolicyIteration
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.models.problems import enumeration
from edp_gym.solving import methods
from edp_gym.solving.choosing import choose
from edp_gym.theory import StartCertificate

LINE = Interval(-np.inf, np.inf)
# With a demand of N(5, 1), the newsvendor's least cost is (1 + b)·φ(Φ⁻¹(b / (1 + b))).
LEAST_COST = {9: 1.75498, 3: 1.27111}


def stockroom(backorder_cost=9):
    def step(stock, order, rng):
        left = stock + order - rng.normal(5, 1)
        return left, -max(left, -backorder_cost * left)

    return Problem(step, LINE, Interval(0, 20), start=0.0)


@pytest.fixture(scope="module")
def trained():
    with pytest.warns(ModelWarning, match="cut short by max_samples"):
        return solve(stockroom(), average=True, seed=0, max_samples=700_000, verbose=False)


def test_a_small_budget_covers_the_bounds_too_and_gives_a_good_policy(trained):
    certificate = trained.certificate
    assert trained.samples + certificate.samples <= 1.2 * 700_000
    assert certificate.samples <= trained.samples / 2
    assert abs(certificate.score + LEAST_COST[9]) < certificate.margin + 0.01
    assert trained.predict([0.5])[0] == pytest.approx(5 + 1.28 - 0.5, abs=0.15)


def test_the_policy_comes_back_from_far_away(trained):
    stocks, rng = np.array([-300.0, -30, 30, 300]), np.random.default_rng(0)
    for _ in range(200):
        stocks += trained.predict(stocks[:, None])[0][:, 0] - rng.normal(5, 1, 4)
    assert np.abs(stocks).max() < 6


def test_a_changed_cost_is_solved_again_from_a_fifth_of_the_samples():
    trained = FittedEPI(stockroom(), average=True, seed=0).learn(2_000_000)
    again = solve(stockroom(3), average=True, seed=0, start_from=trained, verbose=False)
    assert again.samples <= trained.samples / 5
    assert again.predict([0.5])[0] == pytest.approx(5 + 0.674 - 0.5, abs=0.15)
    assert trained.predict([0.5])[0] == pytest.approx(5 + 1.28 - 0.5, abs=0.15)


@pytest.mark.filterwarnings("ignore::edp_gym.ModelWarning")
@pytest.mark.parametrize(
    ("criterion", "most"), [({"gamma": 0.9}, 10_000), ({"horizon": 40}, 60_000)]
)
def test_a_tiny_budget_is_kept(criterion, most):
    agent = solve(stockroom(), **criterion, seed=0, max_samples=most, verbose=False)
    assert 0.7 * most <= agent.samples + agent.certificate.samples <= 1.2 * most


@pytest.mark.parametrize("stage", [(FittedEPI, "_keep_the_best"), (methods, "bounds_at_start")])
def test_ctrl_c_returns_the_policy_so_far(monkeypatch, request, stage):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    original = getattr(*stage)

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(*stage, interrupted)
    with pytest.warns(ModelWarning, match="Interrupted. This is the best policy so far"):
        agent = solve(stockroom(), gamma=0.5, seed=0, max_samples=20_000, verbose=False)
    assert (agent.iterations == 1) == (stage[0] is FittedEPI)
    assert 0 <= agent.predict([0.0])[0] <= 20
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_values_that_the_score_belies_are_warned_of(monkeypatch):
    monkeypatch.setattr(FittedEPI, "_review", lambda agent: setattr(agent, "gain", 50.0))
    with pytest.warns(ModelWarning) as caught:
        solve(stockroom(), average=True, seed=0, max_samples=500_000, verbose=False)
    assert "values claim 50 from the start" in " ".join(str(own.message) for own in caught)


def test_an_exact_solution_that_takes_most_of_the_time_is_not_abandoned(monkeypatch):
    clock = type("Clock", (), {"now": 0.0, "monotonic": classmethod(lambda cls: cls.now)})
    monkeypatch.setattr(deadline, "time", clock)
    counted = enumeration.count_step

    def slowly(paths):
        clock.now += paths
        counted(paths)

    def step(stock, order, rng):
        try:  # so that it is not batched
            return max(min(stock + order - rng.integers(3), 9), 0), -abs(stock - 4)
        except ValueError:
            raise

    monkeypatch.setattr(enumeration, "count_step", slowly)
    for share in (None, 0.8):
        limit, clock.now = share and clock.now / share, 0.0
        problem = Problem(step, range(10), range(3), start=0)
        agent = solve(problem, gamma=0.9, max_seconds=limit, verbose=False)
        assert isinstance(agent, ModifiedPolicyIteration)
        assert clock.now > 0


def test_work_whose_pace_is_too_slow_is_given_up_early(monkeypatch):
    clock = type("Clock", (), {"now": 0.0, "monotonic": classmethod(lambda cls: cls.now)})
    monkeypatch.setattr(deadline, "time", clock)

    def work(seconds):
        with deadline.within(100, cuts=True):
            check_pace, began = deadline.forecaster(), clock.now
            for step in range(1, 101):
                clock.now = began + seconds * step / 100
                check_pace(step / 100)

    work(98)
    with pytest.raises(deadline.OutOfTimeError):
        work(150)
    assert clock.now < 98 + 10


@pytest.mark.parametrize(("steps", "kind"), [(10, FittedEVI), (200, FittedEPI)])
def test_long_episodes_go_to_policy_iteration(steps, kind):
    def step(state, take, rng):
        return (state.t + 1, rng.random()), take * state.offer, state.t + 1 == steps

    problem = Problem(step, {"t": range(steps), "offer": Interval(0, 1)}, range(2), start=(0, 0))
    assert type(choose(Task(problem), methods.Request(criterion_of(gamma=1))).agent) is kind


def certificate(**changes):
    fields = {"at_start": (9738.0, math.inf), "delta": 0.05, "samples": 9, "score_name": "total"}
    fields |= {"score": 9743.8, "margin": 5.7, "claimed": None, "reasons": (), "assumptions": ()}
    return StartCertificate(**fields | changes)


def test_a_certificate_leads_with_the_score_and_prints_only_doubts(trained):
    assert str(certificate()) == "Expected return: 9,744 ± 6 (95%)"
    assert "between 9738 and 9800" in str(certificate(at_start=(9738.0, 9800.0)))
    assert "inf" not in certificate()._repr_html_()
    unsettled = certificate(reasons=("There is no lower bound, since states drift.",))
    assert "±" not in str(unsettled)
    assert any("nearly normal" in text for text in trained.certificate.assumptions)
    assert str(trained.certificate).startswith("Expected gain: -1.7")
    assert "assumes" not in str(trained.certificate)
    assert "only 8 paths" in str(certificate(assumptions=("the mean of only 8 paths is normal",)))


@pytest.mark.filterwarnings("ignore::edp_gym.ModelWarning")
def test_a_few_equal_paths_give_no_interval():
    def step(x, action, rng):
        return rng.random(), 1.0 * (rng.random() < 0.99999)

    problem = Problem(step, Interval(0, 1), range(2))
    found = solve(problem, horizon=20, seed=0, max_samples=1000, verbose=False).certificate
    assert found.at_start[0] == -math.inf or found.margin > 1e-4


def test_a_loop_that_never_gives_the_time_is_warned_of_once():
    agent = solve(gym.make("FrozenLake-v1"), horizon=9, verbose=False)
    agent.predict(0)
    with pytest.warns(ModelWarning, match="never given the time") as caught:
        [agent.predict(state) for state in range(9)]
    assert len(caught) == 1
    other, state = solve(gym.make("FrozenLake-v1"), horizon=9, verbose=False), None
    for observation in range(9):
        _, state = other.predict(observation, state)
