import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from edp_gym import ModelError, ModelWarning, TabularMDP, as_env, certify, solve
from edp_gym.agents import Agent, CertifiedEVI
from edp_gym.bellman.operators import confidence_sequences
from problems import (
    FOREST_P,
    FOREST_R,
    FOREST_VALUES,
    Forest,
    HookedForest,
    forest,
    forest_simulator,
    random_tables,
    solve_by_lp,
)


def near_tie():
    transitions = np.array([[[0.5, 0.5], [0.499, 0.501]]] * 2)
    return transitions, np.repeat([[[0.0, 1.0]] * 2], 2, axis=0), None


def rare_disaster():
    """Action 1 pays 1 against 0.5, but once in 1,000 times it loses 1,000."""
    transitions = np.array([[[1, 0], [0.999, 0.001]]] * 2)
    return transitions, np.array([[[0.5, 0], [1, -1000]]] * 2), None


def shortest_path():
    """Every reward is the same, and only the ending tells actions apart."""
    transitions = np.array([[[0.9, 0.1], [0.6, 0.4]], [[0, 1], [0, 1]]])
    return transitions, np.full((2, 2, 2), -1.0), np.array([False, True])


def random_mdp():
    transitions, rewards = random_tables(1, 6, 3)
    return transitions, np.repeat(rewards[..., None], 6, axis=2), None


def holds(certificate, policy, transitions, rewards, terminal, gamma):
    means = (transitions * rewards).sum(axis=2)
    if terminal is not None:
        transitions, means = transitions * ~terminal, means * ~terminal[:, None]
    rows = np.arange(len(policy)), policy
    own = np.linalg.solve(np.eye(len(policy)) - gamma * transitions[rows], means[rows])
    optimal = solve_by_lp(transitions, means, gamma)
    return (certificate.lower <= own).all() and (optimal <= certificate.upper + 1e-9).all()


@pytest.mark.parametrize(
    ("problem", "epsilon"),
    [(near_tie, 0.1), (rare_disaster, 1), (shortest_path, 0.1), (random_mdp, 0.3)],
)
def test_certificates_fail_no_more_often_than_delta(problem, epsilon):
    transitions, rewards, terminal = tables = problem()
    model, failures = TabularMDP(transitions, rewards, terminal=terminal), 0
    for seed in range(25):
        agent = solve(model, gamma=0.6, epsilon=epsilon, seed=seed, max_samples=10**7)
        assert agent.converged
        assert agent.certificate.gap <= epsilon
        failures += not holds(agent.certificate, agent.policy, *tables, 0.6)
    assert failures <= stats.binom.ppf(0.99, 25, 0.05)


def test_out_of_budget_an_outcome_not_yet_seen_still_counts():
    tables = rare_disaster()
    with pytest.warns(ModelWarning, match="budget ran out"):
        agent = solve(TabularMDP(*tables[:2]), gamma=0.6, epsilon=0.1, seed=0, max_samples=200)
    assert (agent.converged, agent.values[0]) == (False, pytest.approx(2.5))
    assert 196 < agent.samples <= 200
    assert holds(agent.certificate, agent.policy, *tables, 0.6)
    assert agent.certificate.gap > 10 * agent.learn(iterations=15).certificate.gap


@given(st.integers(0, 10**6), st.integers(1, 3000), st.floats(0.05, 3))
def test_at_the_ceiling_some_permitted_stake_has_won(seed, n, shape):
    z = np.random.default_rng(seed).beta(shape, 1, n)
    spread = confidence_sequences.Spread(
        *np.array([[n], [z.var()], [z.max() - z.mean()], [1 - z.mean()]])
    )
    [margin], _ = confidence_sequences.margins(spread, odds=40, scale=1)
    stakes = confidence_sequences.MIN_LAMBDA * confidence_sequences.GRID_RATIO ** np.arange(
        confidence_sequences.GRID_SIZE
    )
    assert stakes[-1] == pytest.approx(confidence_sequences.MAX_LAMBDA)
    ceiling, needed = z.mean() + margin, np.log(40 * len(stakes))
    if ceiling < 1:
        stakes = stakes[stakes * (1 - ceiling) <= 1]
        assert np.log1p(stakes[:, None] * (ceiling - z)).sum(axis=1).max() >= needed
    assert min(margin, 1) <= np.sqrt(4 * needed * z.var() / n) + 6 * needed / n


def test_the_sample_targets():
    agent = solve(gym.make("edp/RandomMDP-v0"), gamma=0.9, epsilon=0.1, seed=0)
    assert agent.samples <= 2e6
    agent = solve(gym.make("FrozenLake8x8-v1"), gamma=0.99, epsilon=0.05, seed=0)
    assert agent.samples <= 2e8
    assert agent.certificate.lower[0] <= 0.414640 <= agent.certificate.upper[0]


def test_solve_never_reads_the_probabilities(monkeypatch):
    monkeypatch.delattr(TabularMDP, "outcomes")
    model = forest_simulator()
    model.expectation = None
    certificate = solve(model, gamma=0.9, epsilon=1, seed=0).certificate
    assert (certificate.lower < FOREST_VALUES).all()
    assert (certificate.upper > FOREST_VALUES).all()


@pytest.mark.parametrize(
    ("env", "given", "named"),
    [
        (HookedForest, (0, 4), ["the hook"]),
        (HookedForest, None, ["the hook", "range observed"]),
        (Forest, (0, 4), ["snapshots", "found by exploration"]),
    ],
)
@pytest.mark.filterwarnings("ignore:No reward_range")
def test_assumptions_are_named_and_saved(env, given, named, tmp_path):
    agent = solve(env(), gamma=0.5, epsilon=1, seed=0, reward_range=given)
    agent.save(tmp_path / "agent.npz")
    certificate = Agent.load(tmp_path / "agent.npz").certificate
    assert len(certificate.assumptions) == len(named)
    assert all(words in str(certificate) for words in named)
    assert (certificate.gap, str(certificate)) == (agent.certificate.gap, str(agent.certificate))
    assert holds(certificate, agent.policy, FOREST_P, FOREST_R[..., None], None, 0.5)


@pytest.mark.parametrize("env", [forest, HookedForest])
def test_a_false_reward_range_is_refused(env):
    with pytest.raises(ModelError, match="reward of 4, outside reward_range"):
        solve(env(), gamma=0.5, epsilon=1, reward_range=(0, 2))


def test_a_loaded_agent_keeps_the_premises_that_its_bounds_were_found_under(tmp_path):
    solve(forest(), gamma=0.5, epsilon=1, seed=0).save(tmp_path / "agent.npz")
    closer = CertifiedEVI.load(tmp_path / "agent.npz", forest(), epsilon=0.1).learn()
    assert closer.certificate.gap <= 0.1
    for change in ({"delta": 1e-9}, {"reward_range": (-9, 9)}, {"gamma": 0.9}):
        with pytest.raises(ModelError, match=f"rests on {next(iter(change))}"):
            CertifiedEVI.load(tmp_path / "agent.npz", forest(), **change)


class HiddenFire(Forest):
    """The next fire is drawn a step ahead, and not shown."""

    def reset(self, *, seed=None, options=None):
        first = super().reset(seed=seed)
        self.coming = self.np_random.random() < 0.5
        return first

    def burns(self):
        now, self.coming = self.coming, self.np_random.random() < 0.5
        return now


@pytest.mark.filterwarnings("ignore::edp_gym.ModelWarning")
def test_snapshots_of_a_hidden_state_prove_nothing():
    with pytest.raises(ModelError, match="not independent"):
        solve(HiddenFire(), gamma=0.5, epsilon=0.1, reward_range=(0, 4))


def test_bounds_that_cross_are_not_passed_off_as_a_small_gap():
    env = HookedForest()
    agent = solve(env, gamma=0.5, epsilon=0.5, seed=0, reward_range=(0, 4))
    agent.epsilon = 1e-3
    with pytest.raises(ModelError, match="bounds have crossed"):
        agent.learn(iterations=10, callback=lambda _: setattr(env, "burns", lambda: True))


def test_certify_ends_for_a_poor_policy():
    model = TabularMDP(np.ones((1, 3, 1)), [[1, 0.5, 0]])
    certificate = certify(model, [1], gamma=0.99, epsilon=0.1, seed=0, max_samples=10**7)
    assert 50 <= certificate.gap <= 50.1


def test_certify_brackets_the_shortfall_of_any_policy():
    from stable_baselines3 import PPO

    untrained = PPO("MlpPolicy", as_env(forest()), gamma=0.9, seed=0)
    for policy, table in [
        ([1, 1, 1], [1, 1, 1]),
        (lambda age: int(age == 2), [0, 0, 1]),
        (untrained, untrained.predict(np.arange(3), deterministic=True)[0]),
    ]:
        rows = np.arange(3), table
        shortfall = (
            FOREST_VALUES - np.linalg.solve(np.eye(3) - 0.9 * FOREST_P[rows], FOREST_R[rows])
        ).max()
        certificate = certify(forest(), policy, gamma=0.9, epsilon=0.5, seed=0)
        assert shortfall <= certificate.gap <= shortfall + 1
    with pytest.raises(ModelError, match="Give gamma"):
        certify(forest(), [0, 0, 0])


def test_the_command(cli):
    command = "solve --env edp/RandomMDP-v0 --gamma 0.9 --epsilon 0.1"
    result = cli(f"{command} --out run")
    assert "With probability at least 0.95" in result.out
    assert json.loads(Path("run/run.json").read_text())["record"]["converged"]
    short = cli(f"{command} --max-samples 1000 --json")
    assert (short.json["converged"], short.json["samples"] <= 1000) == (False, True)
    assert short.json["policy_error"] < 0.05
    assert short.json["gap"] > 0.1
    assert "budget ran out" in short.err
