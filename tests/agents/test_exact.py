import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from edp_gym import ModelError, ModelWarning, TabularMDP, policy_values
from edp_gym.agents import ModifiedPolicyIteration, PolicyIteration, ValueIteration
from edp_gym.bellman.criteria.criterion import Bracket
from edp_gym.bellman.criteria.discounted import Discounted
from problems import (
    FOREST_VALUES,
    PUTERMAN_VALUES,
    forest,
    forest_simulator,
    puterman,
    random_tables,
    solve_by_lp,
)

SOLVERS = pytest.mark.parametrize(
    "kind", [ValueIteration, PolicyIteration, ModifiedPolicyIteration]
)


@SOLVERS
@pytest.mark.parametrize(
    ("make", "gamma", "values"),
    [
        (puterman, 0.95, PUTERMAN_VALUES),
        (forest, 0.9, FOREST_VALUES),
        (forest_simulator, 0.9, FOREST_VALUES),
    ],
)
def test_textbook_problems(kind, make, gamma, values):
    agent = kind(make(), gamma=gamma).learn()
    assert agent.values == pytest.approx(values, abs=1e-6)
    assert (agent.converged, agent.samples, agent.policy.any()) == (True, 0, False)


@SOLVERS
@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.integers(1, 8), st.integers(1, 4)),
    gamma=st.sampled_from([0, 0.5, 0.9, 0.99]),
    tolerance=st.sampled_from([1, 1e-2, 1e-5]),
    ending=st.booleans(),
)
def test_values_are_within_tolerance_of_a_linear_program(
    kind, seed, shape, gamma, tolerance, ending
):
    transitions, rewards = random_tables(seed, *shape)
    terminal = (np.arange(shape[0]) == 0) & ending
    model = TabularMDP(transitions, rewards, terminal=terminal)
    transitions[terminal], rewards[terminal] = 0, 0
    agent = kind(model, gamma=gamma, tolerance=tolerance).learn()
    error = np.abs(agent.values - solve_by_lp(transitions, rewards, gamma)).max()
    assert error <= agent.error_bound + 1e-7
    assert agent.error_bound <= tolerance


@SOLVERS
def test_a_long_ring_that_never_mixes(kind):
    n = 600
    forward = sparse.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
    model = TabularMDP(forward, (np.arange(n) == 0)[:, None])
    expected = 0.99 ** (-np.arange(n) % n) / (1 - 0.99**n)
    assert kind(model, gamma=0.99).learn().values == pytest.approx(expected, abs=1e-8)


@SOLVERS
def test_ties_do_not_make_them_cycle(kind):
    transitions, _ = random_tables(0, 30, 4)
    agent = kind(TabularMDP(transitions, np.full((30, 4), 0.1)), gamma=0.99).learn()
    assert agent.converged
    assert agent.iterations <= 2
    assert agent.values == pytest.approx(10, abs=1e-8)


@SOLVERS
def test_hitting_the_cap_warns_and_learning_can_go_on(kind):
    agent = kind(gym.make("FrozenLake8x8-v1"), max_iterations=2)
    with pytest.warns(ModelWarning, match="cap of 2"):
        agent.learn()
    assert (agent.converged, agent.iterations) == (False, 2)
    assert agent.learn(iterations=5000).converged
    assert agent.values[0] == pytest.approx(0.414640, abs=1e-6)


@SOLVERS
def test_a_tolerance_below_floating_point_is_not_claimed(kind):
    with pytest.warns(ModelWarning, match="floating point"):
        agent = kind(forest(), gamma=0.9, tolerance=1e-18).learn()
    assert not agent.converged
    assert agent.values == pytest.approx(FOREST_VALUES)


@pytest.mark.parametrize(("seed", "n"), [(27, 20), (16, 40)])
def test_rounding_between_tied_policies_does_not_keep_policy_iteration_going(seed, n):
    rng = np.random.default_rng(seed)
    transitions, rewards = np.eye(n)[rng.integers(0, n, (n, 4))], rng.integers(0, 2, (n, 4))
    agent = PolicyIteration(TabularMDP(transitions, rewards), gamma=0.9999, max_iterations=30)
    iterations = agent.learn().iterations
    assert (agent.learn().iterations, agent.converged) == (iterations, True)
    assert agent.values == pytest.approx(solve_by_lp(transitions, rewards, 0.9999), abs=1e-5)


def test_an_error_that_rounding_keeps_from_falling_ends_the_iteration():
    settled, values = Discounted(0.9).stopping_rule(1e-12), np.zeros(1)
    assert not any(settled(Bracket(values, 0, 1, 1e-9, True)) for _ in range(100))
    verdicts = [settled(Bracket(values, 0, 1e-8, 1e-9, True)) for _ in range(100)]
    assert verdicts == [False] * 41 + [True] * 59


@SOLVERS
def test_a_loaded_answer_is_checked_against_the_env(kind, tmp_path):
    kind(TabularMDP([[[1]]], [[1]]), gamma=0.9).learn().save(tmp_path / "agent")
    assert kind.load(tmp_path / "agent", TabularMDP([[[1]]], [[1]])).converged
    changed = kind.load(tmp_path / "agent", TabularMDP([[[1]]], [[5]]))
    assert not changed.converged
    assert changed.learn().values == pytest.approx([50])


def test_value_iteration_gives_the_papers_iterates():
    assert ValueIteration(forest(), gamma=0.9).learn(iterations=2).values == pytest.approx(
        [0.9 * 0.9 * 1, 0.9 * 0.9 * 4, 4 + 0.9 * 0.9 * 4]
    )


@pytest.mark.parametrize("n_states", [20, 450])
def test_policy_values_solve_the_linear_system(n_states):
    transitions, rewards = random_tables(1, n_states, 2)
    states = np.arange(n_states)
    system = np.eye(n_states) - 0.97 * transitions[states, states % 2]
    expected = np.linalg.solve(system, rewards[states, states % 2])
    for policy in (states % 2, lambda state: state % 2):
        values = policy_values(TabularMDP(transitions, rewards), policy, gamma=0.97)
        assert values == pytest.approx(expected, abs=1e-8)


def test_an_infeasible_policy_is_not_evaluated():
    with pytest.raises(ModelError, match="infeasible action: state 1, action 1"):
        policy_values(puterman(), [0, 1], gamma=0.9)
