import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from edp_gym import ModelError, ModelWarning, Problem, Simulator, TabularMDP, certify, solve
from edp_gym.agents import CertifiedEVI
from edp_gym.evaluation.certificates import prover
from edp_gym.models.noise import in_cells
from edp_gym.runtime.compiler.bytecode import never_terminates
from problems import forest_simulator, gambler, random_tables

pytestmark = pytest.mark.filterwarnings("ignore:The budget ran out")


def rarely(reward):
    """Action 0 pays 0.5. Action 1 pays `reward` once in 1,000 times, and otherwise 0.6."""
    return TabularMDP([[[1, 0], [0.999, 0.001]]] * 2, [[[0.5, 0], [0.6, reward]]] * 2)


@pytest.mark.parametrize("reward", [-1000, 1000])
@pytest.mark.parametrize(
    ("criterion", "steps"),
    [
        ({"gamma": 0.999}, 1000),
        ({"average": True}, 1),
        ({"horizon": 3}, 3),
        ({"horizon": 2, "gamma": 0.5}, 1.5),
    ],
)
def test_a_rare_event_fools_no_criterion(reward, criterion, steps):
    earned, failures = steps * np.array([0.5, 0.5994 + reward / 1000]), 0
    for seed in range(12):
        budget = {"epsilon": 1e-6, "max_samples": 300 * 2**seed}
        agent = solve(rarely(reward), **criterion, **budget, delta=0.1, seed=seed)
        proof, taken = agent.certificate, agent.policy_by_time if "horizon" in criterion else None
        own = earned[np.ravel(agent.policy if taken is None else taken)].max()
        failures += (proof.lower > own).any() or (proof.upper < earned.max()).any()
    assert failures <= stats.binom.ppf(0.99, 12, 0.1)
    assert proof.gap < 0.5 * steps


def test_a_total_is_proved_and_its_free_loop_is_named():
    agent = solve(gym.make("FrozenLake-v1"), gamma=1, epsilon=0.05, seed=0, max_samples=10**7)
    lower, upper = agent.certificate.at_start
    assert agent.converged
    assert lower <= 14 / 17 <= upper
    assert "the 4 pairs that only ever circled at no cost" in str(agent.certificate)


def test_a_policy_that_never_ends_has_no_lower_bound():
    model = TabularMDP([[[1, 0], [0.5, 0.5]], [[0, 1]] * 2], [[-1, -1], [0, 0]], terminal=[0, 1])
    proof = certify(model, [0, 0], gamma=1, seed=0, max_samples=10**5)
    assert proof.lower[0] == -np.inf
    assert -2 <= proof.upper[0] < -1.9


def test_gains_that_differ_by_state_end_with_a_warning():
    apart = TabularMDP([[[1, 0]], [[0, 1]]], [[0], [1]])
    with pytest.warns(ModelWarning, match="gain seems to range from 0 to 1"):
        proof = solve(apart, average=True, epsilon=0.1, seed=0).certificate
    assert (proof.lower <= [0, 1]).all()
    assert (proof.upper >= [0, 1]).all()


def test_a_constant_added_to_every_reward_costs_nothing():
    transitions, rewards = random_tables(0, 10, 5)
    plain, shifted = (
        solve(TabularMDP(transitions, rewards + shift), gamma=0.9, epsilon=0.05, seed=0)
        for shift in (0, 100)
    )
    assert shifted.samples == pytest.approx(plain.samples, rel=0.05)
    assert shifted.certificate.upper == pytest.approx(plain.certificate.upper + 1000, abs=0.01)


def test_a_discount_near_1_ends_within_its_budget_and_the_value_range():
    agent = solve(gambler(), gamma=0.9999, epsilon=0.01, value_range=(0, 1), max_samples=10**6)
    assert agent.samples == 10**6
    assert 0.4 <= agent.certificate.upper[50] <= 1 + 1e-9


def test_a_value_range_that_rules_out_an_ending_is_checked():
    with pytest.raises(ModelError, match="Widen value_range to include 0"):
        solve(gym.make("FrozenLake-v1"), gamma=0.9, epsilon=0.1, value_range=(0.5, 1), seed=0)


@pytest.mark.parametrize(
    ("step", "known"),
    [
        (lambda s, a, w: (s, w), True),
        (lambda s, a, w: (s, w, False), True),
        (lambda s, a, w: (s, w, True), False),
        (lambda s, a, w: (s, w, s > 3), False),
        (lambda s, a, w: (s, w, True if a else False), False),  # noqa: SIM210
        (lambda s, a, w: (s, w, a or False), False),
        (lambda s, a, w: (s, w, True) if a else (s, w), False),
        (lambda s, a, w: (0, 0.0, True), False),
        (lambda s, a, w: (*w, False), False),
        (lambda s, a, w: w, False),
    ],
)
def test_only_returns_that_are_written_out_rule_out_an_ending(step, known):
    assert never_terminates(step) == known


@given(st.integers(1, 200), st.integers(1, 3))
def test_draws_in_cells_average_to_the_uniform_law(n, cut):
    rng = np.random.default_rng(n)
    points = np.concatenate([in_cells(rng, n, 3, range(cut)) for _ in range(4000 // n)])
    inside, share = (points < [0.3, 0.6, 0.8]).all(axis=1).mean(), 0.3 * 0.6 * 0.8
    assert abs(inside - share) < 4.5 * np.sqrt(share * (1 - share) / len(points))


def test_a_long_proof_is_forecast_with_a_way_out(monkeypatch, capsys):
    monkeypatch.setattr(prover, "_MIN_ROUND_SECONDS", 0)
    CertifiedEVI(forest_simulator(), gamma=0.9, epsilon=1e-12, seed=0).learn(iterations=12)
    said = capsys.readouterr().err
    assert "A gap of 1e-12 looks to need about" in said
    assert "within a minute's reach. Without epsilon, solve finds the exact answer here" in said


def test_a_loop_that_springs_a_leak_voids_the_bounds_that_trusted_it():
    """Waiting slips to the other state, where the policy pays 1. The loop of both stays whole."""
    rows = [[[0.999, 0.001, 0], [0, 1, 0]], [[1, 0, 0], [0, 0, 1]], [[0, 0, 1]] * 2]
    model = TabularMDP(rows, [[0, 0], [0, -1], [0, 0]], terminal=[False, False, True])
    for seed in range(5):
        assert certify(model, [0, 1, 0], gamma=1, max_samples=400_000, seed=seed).lower[0] <= -1


def test_under_a_horizon_the_value_range_is_for_the_first_step():
    """With one step left, the middle state is worth 2."""
    model = TabularMDP(np.eye(3)[[1, 2, 2], None], [[-1], [2], [-1]])
    proof = solve(model, horizon=2, epsilon=0.1, value_range=(-2, 1.5), seed=0).certificate
    assert proof.upper == pytest.approx([1, 1, -2], abs=0.1)
    assert (proof.upper >= [1, 1, -2]).all()


def test_a_new_step_may_end_where_the_old_one_could_not():
    problem = Problem(lambda s, a, rng: ((0,), 1.0), {"x": range(1)}, range(1))
    agent = CertifiedEVI(problem, gamma=0.99, reward_range=(0.99, 1), seed=0).learn()
    problem.step = lambda s, a, rng: ((0,), 1.0, rng.random() < 1e-4)
    with pytest.warns(ModelWarning, match="changed"):
        assert agent.learn(1000).certificate.lower[0] <= 1 / (1 - 0.99 * 0.9999)


def test_ruling_out_endings_by_a_value_range_is_listed():
    model = Simulator(lambda s, a, w: (0, 1.0, w[0] < 1e-9), 1, 1, reward_range=(0, 1))
    proof = solve(model, gamma=0.9, epsilon=0.5, value_range=(5, 10), seed=0).certificate
    assert "no episode ends" in str(proof)


def test_a_rival_whose_ceiling_nearly_ties_is_drawn():
    lake = gym.make("FrozenLake8x8-v1")
    assert solve(lake, gamma=0.99, epsilon=0.00878, seed=2, max_samples=10**8).converged
