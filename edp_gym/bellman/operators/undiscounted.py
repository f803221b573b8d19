"""Totals and gains by linear solves: of a chain, a shortest path problem and a multichain MDP.

Within an end component the optimal gain is one number, which policy iteration finds. The choice of
a component to stay in is a stochastic shortest path problem, whose terminal reward is that gain.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.bellman.operators import graphs
from edp_gym.bellman.operators.equations import Equations
from edp_gym.bellman.operators.expectation import PairTable
from edp_gym.bellman.operators.graphs import EndComponents
from edp_gym.errors import InfiniteTotalError
from edp_gym.runtime.compiler.kernels import tiered_kernel
from edp_gym.runtime.threads import one_blas_thread


def totals(chain: PairTable, rewards: Floats, gamma: float = 1.0) -> Floats:
    """Solve v = rewards + γ·P·v, for a chain that terminates or is discounted.

    If that is singular to working precision, the callers' bounds show it.
    """
    equations = Equations(chain.moves, gamma)
    return _refined(
        lambda x: rewards + gamma * (chain.moves @ x) - x,
        lambda residual: equations.correction(residual, 1e-8),
        len(rewards),
    )[0]


def gains_and_values(chain: PairTable, labels: Ints) -> tuple[Floats, Floats]:
    """Solve g + h = r + P·h, where each label's states are closed and have one recurrent class.

    g is by label, and h is 0 at a label's first state.
    """
    equations, firsts = (
        Equations(chain.moves, 1, labels),
        np.unique(labels, return_index=True)[1],
    )
    values, left = _refined(
        lambda h: equations.centred(chain.backup(h) - h),
        lambda residual: equations.correction(residual, 1e-8),
        chain.n_states,
    )
    if left > 1e-13 * (np.abs(chain.rewards).max() + np.abs(values).max()):
        with contextlib.suppress(RuntimeError):
            return _with_no_discount(chain, labels, firsts)
    values -= values[firsts][labels]
    return np.bincount(labels, chain.backup(values) - values) / np.bincount(labels), values


def _with_no_discount(chain: PairTable, labels: Ints, firsts: Ints) -> tuple[Floats, Floats]:
    """Solve by sparse LU, if mixing is too slow for `Equations`. A first state's column is g's."""
    size, others = chain.n_states, np.ones(chain.n_states)
    others[firsts] = 0
    gains = sparse.csr_array((np.ones(size), (np.arange(size), firsts[labels])), (size, size))
    system = (sparse.eye_array(size) - chain.moves) @ sparse.diags_array(others) + gains
    with one_blas_thread():
        solve = linalg.splu(system.tocsc()).solve
        solution, _ = _refined(lambda x: chain.rewards - system @ x, solve, size)
    return solution[firsts], solution * others


def recurrent_gains(chain: PairTable, classes: EndComponents) -> tuple[Floats, Floats]:
    """The gain of each recurrent class, and a bound on its error."""
    recurrent, labels = (
        chain.rows(classes.rows).within(classes.members),
        classes.labels[classes.members],
    )
    gains, values = gains_and_values(recurrent, labels)
    errors, scores = np.zeros(len(gains)), recurrent.backup(values)
    rounding = 1e-15 * (np.abs(values) + np.abs(recurrent.rewards))
    np.maximum.at(errors, labels, np.abs(scores - values - gains[labels]) + rounding)
    return gains, errors


def _refined(
    residual_of: Callable[[Floats], Floats], correction: Callable[[Floats], Floats], size: int
) -> tuple[Floats, float]:
    """Iterative refinement, while it halves the residual. Returns the solution and its residual."""
    residual = residual_of(solution := np.zeros(size))
    with np.errstate(all="ignore"):
        while (left := np.abs(residual).max()) > 5e-16 * np.abs(solution).max():
            residual = residual_of(closer := solution + correction(residual))
            if not np.abs(residual).max() < left / 2:
                break
            solution = closer
    return solution, left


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
    values = totals(table.rows(policy), table.rewards[policy], gamma)
    for _ in range(_MAX_POLICIES):
        margin = 4 * _residual(table.rows(policy), values, gamma)
        better = table.improved(policy, values, margin, gamma)
        if gamma == 1:
            better = _kept_proper(table, policy, better)
        if np.array_equal(better, policy):
            break
        raised = totals(table.rows(better), table.rewards[better], gamma)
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
        gains, errors = recurrent_gains(chain, classes)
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
    steps = totals(chain, np.ones(len(policy)))
    solved = _residual(chain._replace(rewards=np.ones(len(policy))), steps) < 0.5
    return float(max(above, 2 * slack * steps.max())) if solved else np.inf


def backward_pass(table: PairTable, order: Ints) -> Optimum:
    """Solve an acyclic problem with one backup of each state, in reverse topological order."""
    moves, firsts = table.moves, np.searchsorted(table.states, np.arange(table.n_states + 1))
    tables = np.zeros(len(order)), np.zeros(len(order), np.int64), np.zeros(len(order))
    rows = moves.indptr.astype(np.int64), moves.indices.astype(np.int32, copy=False), moves.data
    _pass(order, firsts, rows, table.rewards, tables)
    return Optimum(tables[0], tables[1], float(tables[2].max()))


@tiered_kernel
def _pass(
    order: Ints,
    firsts: Ints,
    rows: tuple[NDArray, NDArray, Floats],
    rewards: Floats,
    out: tuple[Floats, Ints, Floats],
) -> None:
    (pointers, columns, weights), (values, policy, errors) = rows, out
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


_MAX_GAIN_POLICIES, _STAY = 500, -1


class Gains(NamedTuple):
    """A solution by state. `gains` are within `error` of the optimum, and of those of `actions`."""

    values: Floats
    actions: Ints
    gains: Floats
    error: float


def best_gains(table: PairTable, guess: Floats, tolerance: float) -> Gains:
    """Solve for the optimal gains. Termination counts as an absorbing state that pays 0."""
    components = graphs.end_components(table)
    members = np.flatnonzero(components.members)
    inner = Gains(np.zeros(0), np.zeros(0, np.int64), np.zeros(0), 0.0)
    if len(members):
        within = table.rows(components.rows).within(components.members)
        inner = _within_components(
            within, components.labels[members], guess[members], tolerance / 2
        )
    if components.members.all() and not components.labels.any() and not table.endings.any():
        return inner
    choice = table._replace(rewards=0 * table.rewards).with_terminal_rows(
        members, inner.gains, _STAY
    )
    gains, policy, error = best_proper_policy(choice, graphs.end_components(choice), 0 * guess)

    # Among the rows that keep the gain, the best also earn most on the way to their component.
    staying = components.members & (components.highest(1.0 * (choice.actions[policy] == _STAY)) > 0)
    transient = table._replace(rewards=table.rewards - gains[table.states])
    transient = transient.with_terminal_rows(members, inner.values, _STAY)
    keeps = choice.backup(gains) >= gains[transient.states] - 1e-13 * np.abs(gains).max()
    keeps[policy] = True
    keeps = np.where(staying[transient.states], transient.actions == _STAY, keeps)
    keeps &= staying[transient.states] | (transient.actions != _STAY)
    policy = np.where(staying, transient.best(1.0 * keeps), policy)
    values, chosen = policy_iteration(transient.rows(keeps), np.cumsum(keeps)[policy] - 1)

    chain = choice.rows(np.flatnonzero(keeps)[chosen])
    error += float(np.abs(totals(chain, chain.rewards) - gains).max())
    chain.actions[staying] = inner.actions[staying[members]]
    return Gains(values, chain.actions, gains, inner.error + error)


def _within_components(table: PairTable, labels: Ints, guess: Floats, tolerance: float) -> Gains:
    """Policy iteration on all end components at once, with Odoni's bounds on each one's gain."""
    groups, policy, best = EndComponents(labels, labels >= 0), table.best(table.backup(guess)), None
    tried = set()
    for _ in range(_MAX_GAIN_POLICIES):
        policy = _with_one_class_each(table, groups, policy)
        if (key := hash(policy.tobytes())) in tried:
            break
        tried.add(key)
        gains, values = gains_and_values(table.rows(policy), labels)
        changes = table.backup(values) - values[table.states]
        rounding = 1e-15 * (np.abs(values).max() + np.abs(gains).max())
        low, high = -groups.highest(-changes[policy]), groups.highest(changes[table.best(changes)])
        error = float((high - low).max() / 2 + rounding)
        if best is None or error < best.error:
            best = Gains(values, table.actions[policy], (low + high) / 2, error)
        if error <= tolerance:
            break
        margin = 4 * (np.abs(changes[policy] - gains[labels]).max() + rounding)
        relative = table._replace(rewards=table.rewards - gains[labels[table.states]])
        policy = relative.improved(policy, values, margin)
    assert best
    return best


def _with_one_class_each(table: PairTable, groups: EndComponents, policy: Ints) -> Ints:
    """Where the policy has several recurrent classes in a component, lead all to the best."""
    classes = graphs.end_components(chain := table.rows(policy))
    if classes.labels.max() == groups.labels.max():
        return policy
    places = np.argsort(np.argsort(recurrent_gains(chain, classes)[0], kind="stable"))
    ranks = np.where(classes.members, places[classes.labels], -1.0)
    return graphs.steer(table, policy, goal=ranks == groups.highest(ranks))[0]
