"""Chains that mix slowly, so that each way to evaluate a policy is taken."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

from edp_gym import Simulator, TabularMDP, policy_values
from edp_gym.agents import ModifiedPolicyIteration, PolicyIteration
from edp_gym.bellman.operators import linear_solvers, matrix
from edp_gym.bellman.operators.equations import Equations
from edp_gym.runtime.compiler import kernels


def table(following, chances, rewards):
    following, chances = np.broadcast_arrays(following, chances)
    pairs, shape = np.arange(following.size) // following.shape[2], (rewards.size, len(rewards))
    return sparse.csr_array((chances.ravel(), (pairs, following.ravel())), shape), rewards


def engine(size=3000):
    age, renew, wear = np.ogrid[:size, :2, :3]
    following = np.minimum(age * (1 - renew) + wear, size - 1)
    return table(following, [0.35, 0.6, 0.05], -np.where(renew, 10, 1e-3 * age)[..., 0])


def queues(side=40):
    now = np.indices((side, side)).reshape(2, -1).T[:, None, None]
    then = now + np.array([[arrival, (-1, 0), (0, -1)] for arrival in ((1, 0), (0, 1))])
    rewards = np.repeat(-now[:, 0] @ [0.1, 0.12], 2, axis=1)
    return table(then.clip(0, side - 1) @ [side, 1], [0.47, 0.3, 0.23], rewards)


def shuffled():
    (moves, rewards), order = queues(), np.random.default_rng(0).permutation(1600)
    return moves[(2 * order[:, None] + [0, 1]).ravel()][:, order], rewards[order]


def deterministic(size=2000):
    rng = np.random.default_rng(0)
    return table(rng.integers(size, size=(size, 3, 1)), 1.0, rng.random((size, 3)))


def uneven(size=300):
    """Waiting moves to a neighbour, and a costly jump to any of 30 states."""
    rng, moves = np.random.default_rng(0), np.zeros((size, 2, size))
    moves[:, 0] = (np.roll(np.eye(size), 1, axis=1) + np.roll(np.eye(size), -1, axis=1)) / 2
    moves[:, 1, :30] = 1 / 30
    return sparse.csr_array(moves.reshape(-1, size)), rng.random((size, 2)) - [0, 5]


def values_of(policy, moves, rewards, gamma):
    pairs = rewards.shape[1] * np.arange(len(policy)) + policy
    return spsolve(
        (sparse.eye_array(len(policy)) - gamma * moves[pairs]).tocsc(), rewards.flat[pairs]
    )


SHAPES = pytest.mark.parametrize("shape", [engine, queues, shuffled, deterministic])


@SHAPES
@pytest.mark.parametrize("kind", [ModifiedPolicyIteration, PolicyIteration])
def test_a_discount_near_1_takes_few_iterations(shape, kind):
    (moves, rewards), gamma = shape(), 0.9995
    agent = kind(TabularMDP(moves, rewards), gamma=gamma, tolerance=1e-6).learn()
    own = values_of(agent.policy, moves, rewards, gamma)
    assert agent.iterations < 60
    assert agent.values == pytest.approx(own, abs=2e-6, rel=0)
    assert (rewards + gamma * (moves @ own).reshape(rewards.shape) <= own[:, None] + 1e-8).all()


@SHAPES
def test_the_gain_is_the_limit_of_discounted_values(shape):
    (moves, rewards), gamma = shape(), 1 - 1e-9
    agent = ModifiedPolicyIteration(TabularMDP(moves, rewards), average=True).learn()
    own = (1 - gamma) * values_of(agent.policy, moves, rewards, gamma)
    assert own == pytest.approx(agent.gain + 0 * own, abs=1e-4)


def test_a_simulators_slow_chain_is_listed_and_solved():
    def step(age, renew, w):
        return min((0 if renew else age) + int(w[0]), 2999), -10.0 if renew else -1e-3 * age, False

    model = Simulator(step, 3000, 2, noise=stats.rv_discrete(values=([0, 1, 2], [0.35, 0.6, 0.05])))
    policy = 1 * (np.arange(3000) > 700)
    found = policy_values(model, policy, gamma=0.99999)
    assert found == pytest.approx(values_of(policy, *engine(), 0.99999), rel=1e-9)


@SHAPES
def test_elimination_solves_its_equations(shape):
    (moves, rewards), rng = shape(), np.random.default_rng(0)
    policy = 1 * (np.arange(len(rewards)) > 900)
    chain = 0.999 * moves[rewards.shape[1] * np.arange(len(policy)) + policy]
    x = linear_solvers.plan(chain).factorise()(right := rng.normal(size=len(policy)))
    assert x - chain @ x == pytest.approx(right, abs=1e-9)


def test_factors_that_would_fill_in_are_never_made(monkeypatch):
    rng, size = np.random.default_rng(0), 20_000
    following = rng.integers(size, size=(size, 1, 3))
    moves, _ = table(following, [0.98, 0.01, 0.01], np.zeros((size, 1)))
    monkeypatch.delattr(linear_solvers, "_sparse")
    x = Equations(moves, 0.9999).correction(right := rng.normal(size=size), 1e-9)
    assert x - 0.9999 * (moves @ x) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("tables", [queues(13), deterministic(300), uneven()])
def test_python_and_compiled_kernels_give_the_same_bits(tables, monkeypatch):
    own = [
        k
        for m in (matrix, matrix.sparse_rows, linear_solvers, linear_solvers)
        for k in vars(m).values()
    ]
    found = []
    for light in (True, False):
        for kernel in (k for k in own if isinstance(k, kernels._Kernel)):
            monkeypatch.setattr(kernel, "interprets", lambda arguments, light=light: light)
        model = TabularMDP(*tables)
        values = ModifiedPolicyIteration(model, gamma=0.999).learn().values
        model.expectation().relax(swept := 0 * values, 0.999, 3)
        chain = model.expectation().chain(np.zeros(len(values), int)).moves()
        found.append([values, swept, linear_solvers.incomplete_lu(chain)(values)])
    np.testing.assert_array_equal(*found)
