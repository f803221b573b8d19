"""The stochastic shortest path problem: the highest total reward until termination."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.compiler.kernels import tiered_kernel
from edp_gym.errors import InfiniteTotalError
from edp_gym.operators import graphs, linear
from edp_gym.operators.graphs import EndComponents
from edp_gym.operators.pair_table import PairTable

# The first search is under this discount, which keeps the equations of a very slow policy solvable.
_NEARLY_ONE = 1 - 1e-7
_MAX_POLICIES = 10_000


class Optimum(NamedTuple):
    """A row for each state, and values within `error` of both its own and the best."""

    values: Floats
    policy: Ints
    error: float


def best_proper_policy(table: PairTable, zero_reward: EndComponents, guess: Floats) -> Optimum:
    """The optimum over proper policies. `zero_reward` has the zero-reward end components."""
    policy = _made_proper(table, table.best(table.backup(guess)))
    policy = _made_proper(table, policy_iteration(table, policy, _NEARLY_ONE)[1])
    values, policy = policy_iteration(table, policy)
    values = zero_reward.highest(values)
    return Optimum(values, policy, _error(table, zero_reward, values, policy))


def _made_proper(table: PairTable, policy: Ints) -> Ints:
    policy, proper = graphs.steer(table, policy)
    if not proper.all():
        trapped = graphs.end_components(table, ~proper[table.states]).members
        raise InfiniteTotalError(
            int(np.argmax(trapped if trapped.any() else ~proper)),
            "whatever is done there, rewards or costs may go on for ever",
        )
    return policy


def policy_iteration(table: PairTable, policy: Ints, gamma: float = 1.0) -> tuple[Floats, Ints]:
    """Policy iteration from a proper policy. It stays proper, unless the optimum is infinite."""
    values = linear.totals(table.rows(policy), table.rewards[policy], gamma)
    for _ in range(_MAX_POLICIES):
        margin = 4 * _residual(table.rows(policy), values, gamma)
        better = table.improved(policy, values, margin, gamma)
        if gamma == 1:
            better = _kept_proper(table, policy, better)
        if np.array_equal(better, policy):
            break
        raised = linear.totals(table.rows(better), table.rewards[better], gamma)
        if not (raised - values).sum() > 0:  # the improvement was a rounding error
            break
        values, policy = raised, better
    return values, policy


def _residual(chain: PairTable, values: Floats, gamma: float = 1.0) -> float:
    """How far the values are from solving the chain's equations, with the rounding of that."""
    size = np.abs(values).max() + np.abs(chain.rewards).max()
    return float(np.abs(chain.backup(values, gamma) - values).max() + 5e-16 * size)


def _kept_proper(table: PairTable, old: Ints, new: Ints) -> Ints:
    """`new`, less any changes that close a recurrent class which earns nothing."""
    while (new != old).any() and (
        classes := graphs.end_components(chain := table.rows(new))
    ).rows.any():
        gains, errors = linear.recurrent_gains(chain, classes)
        if (gains > 2 * errors).any():
            state = int(np.argmax(classes.labels == np.argmax(gains - 2 * errors)))
            raise InfiniteTotalError(state, "a policy can come back to it for ever, at a profit")
        new = np.where(classes.members, old, new)
    return new


def _error(table: PairTable, zero_reward: EndComponents, values: Floats, policy: Ints) -> float:
    """A bound on the error of `values`, from the advantages r + P·v − v.

    A policy earns its total advantage beyond `values`. So the highest total, with each advantage
    raised by its rounding error, bounds v* − values. An end component whose advantages are all
    within rounding of 0 is taken to earn nothing.
    """
    chain = table.rows(policy)
    if not (slack := _residual(chain, values)):
        return 0.0
    advantages = table.backup(values) - values[table.states]
    level = graphs.end_components(table, zero_reward.rows | (np.abs(advantages) <= 8 * slack)).rows
    raised = table._replace(rewards=np.where(level, 0, advantages + 2 * slack))
    try:
        above = policy_iteration(raised, policy)[0].max()
    except InfiniteTotalError:
        return np.inf
    steps = linear.totals(chain, np.ones(len(policy)))
    solved = _residual(chain._replace(rewards=np.ones(len(policy))), steps) < 0.5
    return float(max(above, 2 * slack * steps.max())) if solved else np.inf


def backward_pass(table: PairTable, order: Ints) -> Optimum:
    """Solve an acyclic problem with one backup of each state, in reverse topological order."""
    moves, firsts = table.moves, np.searchsorted(table.states, np.arange(table.n_states + 1))
    found = np.zeros(len(order)), np.zeros(len(order), np.int64), np.zeros(len(order))
    rows = moves.indptr.astype(np.int64), moves.indices.astype(np.int32, copy=False), moves.data
    _pass(order, firsts, rows, table.rewards, found)
    return Optimum(found[0], found[1], float(found[2].max()))


@tiered_kernel
def _pass(
    order: Ints,
    firsts: Ints,
    rows: tuple[NDArray, NDArray, Floats],
    rewards: Floats,
    found: tuple[Floats, Ints, Floats],
) -> None:
    (pointers, columns, weights), (values, policy, errors) = rows, found
    for state in order:
        top, worst = -np.inf, 0.0
        for row in range(firsts[state], firsts[state + 1]):
            total, error = rewards[row], 0.0
            for j in range(pointers[row], pointers[row + 1]):
                total += weights[j] * values[columns[j]]
                error += weights[j] * errors[columns[j]] + 2.3e-16 * abs(total)
            worst = max(worst, error)
            if total > top:
                top, policy[state] = total, row
        values[state], errors[state] = top, worst
