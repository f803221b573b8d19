"""The optimal gain in each state of a multichain MDP.

Within an end component the optimal gain is one number, which policy iteration finds. The choice of
a component to stay in is a stochastic shortest path problem, whose terminal reward is that gain.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.operators import graphs, linear, shortest_path
from edp_gym.operators.graphs import EndComponents
from edp_gym.operators.pair_table import PairTable

_MAX_POLICIES, _STAY = 500, -1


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
        own = table.rows(components.rows).within(components.members)
        inner = _within_components(own, components.labels[members], guess[members], tolerance / 2)
    if components.members.all() and not components.labels.any() and not table.endings.any():
        return inner
    choice = table._replace(rewards=0 * table.rewards).with_terminal_rows(
        members, inner.gains, _STAY
    )
    gains, policy, error = shortest_path.best_proper_policy(
        choice, graphs.end_components(choice), 0 * guess
    )

    # Among the rows that keep the gain, the best also earn most on the way to their component.
    staying = components.members & (components.highest(1.0 * (choice.actions[policy] == _STAY)) > 0)
    transient = table._replace(rewards=table.rewards - gains[table.states])
    transient = transient.with_terminal_rows(members, inner.values, _STAY)
    keeps = choice.backup(gains) >= gains[transient.states] - 1e-13 * np.abs(gains).max()
    keeps[policy] = True
    keeps = np.where(staying[transient.states], transient.actions == _STAY, keeps)
    keeps &= staying[transient.states] | (transient.actions != _STAY)
    policy = np.where(staying, transient.best(1.0 * keeps), policy)
    values, chosen = shortest_path.policy_iteration(
        transient.rows(keeps), np.cumsum(keeps)[policy] - 1
    )

    chain = choice.rows(np.flatnonzero(keeps)[chosen])
    error += float(np.abs(linear.totals(chain, chain.rewards) - gains).max())
    chain.actions[staying] = inner.actions[staying[members]]
    return Gains(values, chain.actions, gains, inner.error + error)


def _within_components(table: PairTable, labels: Ints, guess: Floats, tolerance: float) -> Gains:
    """Policy iteration on all end components at once, with Odoni's bounds on each one's gain."""
    groups, policy, best = EndComponents(labels, labels >= 0), table.best(table.backup(guess)), None
    tried = set()
    for _ in range(_MAX_POLICIES):
        policy = _with_one_class_each(table, groups, policy)
        if (key := hash(policy.tobytes())) in tried:
            break
        tried.add(key)
        gains, values = linear.gains_and_values(table.rows(policy), labels)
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
    places = np.argsort(np.argsort(linear.recurrent_gains(chain, classes)[0], kind="stable"))
    ranks = np.where(classes.members, places[classes.labels], -1.0)
    return graphs.steer(table, policy, goal=ranks == groups.highest(ranks))[0]
