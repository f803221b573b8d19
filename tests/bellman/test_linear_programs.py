"""The exact solvers against linear programs, on small problems with every kind of structure."""

import warnings

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import linprog

from edp_gym import ModelError, ModelWarning, TabularMDP, policy_values
from edp_gym.agents import ModifiedPolicyIteration, PolicyIteration, ValueIteration

SOLVERS = pytest.mark.parametrize(
    "kind", [ValueIteration, PolicyIteration, ModifiedPolicyIteration]
)
FREE = {"bounds": (None, None)}


def tables(seed, ending):
    """Few successors make cycles and separate classes, and few rewards make ties and free loops.

    If there is an `ending`, it is state 0, whose rows are 0.
    """
    rng = np.random.default_rng(seed)
    n, m, branching = rng.integers(2, 9), rng.integers(1, 4), rng.integers(1, 4)
    near = (np.arange(n)[:, None, None] + rng.integers(-1, 2, (n, m, branching))).clip(0, n - 1)
    following = near if rng.random() < 0.4 else rng.integers(n, size=(n, m, branching))
    transitions = (np.eye(n)[following] * rng.dirichlet([1] * branching, (n, m))[..., None]).sum(2)
    rewards = rng.choice([-2.0, -1, 0, 0, 0, 1], (n, m))
    if rng.random() < 0.3:
        rewards *= rng.random((n, m))
    terminal = (np.arange(n) == 0) & ending
    if ending:  # mostly costs, so that many totals are finite
        rewards -= 2 * np.maximum(rewards, 0) * (transitions[:, :, 0] == 0) * (seed % 4 > 0)
    model = TabularMDP(transitions, rewards, terminal=terminal)
    transitions[terminal], transitions[:, :, terminal], rewards[terminal] = 0, 0, 0
    return model, transitions, rewards


def excess(transitions):
    """The rows of P·x − x."""
    n = len(transitions)
    return (transitions - np.eye(n)[:, None, :]).reshape(-1, n)


def gains_by_lp(transitions, rewards):
    """The least g with g ≥ P·g and g + h ≥ r + P·h (Puterman, section 9.3)."""
    rows, n = excess(transitions), len(transitions)
    own = np.eye(n).repeat(rewards.shape[1], axis=0)
    system = np.block([[rows, 0 * rows], [-own, rows]])
    limits = np.append(np.zeros(len(rows)), -rewards)
    return linprog(np.repeat([1, 0], n), A_ub=system, b_ub=limits, **FREE).x[:n]


def totals_by_lp(transitions, rewards):
    """The least v ≥ r + P·v that is at least 0 wherever one can stay for nothing, or None."""
    resting = np.ones(len(rewards), bool)
    for _ in resting:
        resting = ((rewards == 0) & (transitions[:, :, ~resting].sum(axis=2) == 0)).any(axis=1)
    bounds = [(0 if rests else None, None) for rests in resting]
    ones = np.ones(len(rewards))
    return linprog(ones, A_ub=excess(transitions), b_ub=-rewards.ravel(), bounds=bounds).x


def followed(policy, transitions, rewards):
    places = np.arange(len(policy)), policy
    return transitions[places][:, None], rewards[places][:, None]


@SOLVERS
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([None, 1e-2]))
@example(67, False, None)
@example(194, False, None)
@example(319, True, None)
def test_average_reward(kind, seed, ending, tolerance):
    model, *parts = tables(seed, ending)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Episodes end", ModelWarning)
        agent = kind(model, average=True, tolerance=tolerance).learn()
    best, earned = gains_by_lp(*parts), gains_by_lp(*followed(agent.policy, *parts))
    assert agent.error_bound <= (tolerance or 1e-8)
    assert np.abs(agent.gain - best).max() <= agent.error_bound + 1e-7
    assert (best - earned).max() <= 2 * agent.error_bound + 1e-7
    assert tolerance or np.ndim(agent.gain) == (np.ptp(best) > 1e-7)
    idle = 0 * agent.policy
    found = policy_values(model, idle, average=True)
    assert found == pytest.approx(gains_by_lp(*followed(idle, *parts)), abs=1e-7)


@given(st.lists(st.integers(0, 10**6), min_size=4, max_size=4))
def test_total_reward(seeds):
    for seed in seeds:
        model, *parts = tables(seed, ending=True)
        if (best := totals_by_lp(*parts)) is None:
            with pytest.raises(ModelError, match=r"from state \d is not finite.*average=True"):
                ModifiedPolicyIteration(model, gamma=1).learn()
            continue
        agent = ModifiedPolicyIteration(model, gamma=1).learn()
        assert agent.error_bound <= 1e-8 * max(1, np.abs(best).max())
        assert agent.values == pytest.approx(best, rel=1e-7, abs=1e-7)
        earned = totals_by_lp(*followed(agent.policy, *parts))
        assert earned == pytest.approx(best, rel=1e-7, abs=1e-7)
        assert policy_values(model, agent) == pytest.approx(best, rel=1e-7, abs=1e-7)


@given(st.integers(0, 10**6), st.booleans(), st.integers(1, 6), st.sampled_from([None, 0.5]))
def test_a_finite_horizon(seed, ending, horizon, gamma):
    model, transitions, rewards = tables(seed, ending)
    n, m = rewards.shape
    ahead = np.kron(np.eye(horizon, k=1), (gamma or 1) * transitions.reshape(-1, n))
    rows, limits = ahead - np.eye(horizon * n).repeat(m, axis=0), -np.tile(rewards.ravel(), horizon)
    best = linprog(np.ones(horizon * n), A_ub=rows, b_ub=limits, **FREE).x.reshape(horizon, n)
    agent = ValueIteration(model, horizon=horizon, gamma=gamma).learn()
    assert agent.error_bound < 1e-12
    assert agent.values_by_time == pytest.approx(best, abs=1e-7)
    for policy in (agent, agent.policy_by_time):
        found = policy_values(model, policy, horizon=horizon, gamma=gamma)
        assert found == pytest.approx(best[0], abs=1e-7)
