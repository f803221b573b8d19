"""The best gain in each state of any finite problem, however many classes it has.

Within a loop the best gain is one number, which policy iteration finds. What is left is a choice
of the loop to settle in: a problem that ends there, and pays that gain.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.operators import graphs, linear, shortest_path
from edp_gym.operators.graphs import EndComponents
from edp_gym.operators.pair_table import PairTable

_MOST_POLICIES, _SETTLE = 500, -1


class Gains(NamedTuple):
    """By state. `gains` are within `error` of both the best and those of the `actions`."""

    values: Floats
    actions: Ints
    gains: Floats
    error: float


def best_gains(table: PairTable, guess: Floats, tolerance: float) -> Gains:
    """The end of an episode counts as a state that pays 0 for ever."""
    loops = graphs.end_components(table)
    members = np.flatnonzero(loops.members)
    inner = Gains(np.zeros(0), np.zeros(0, np.int64), np.zeros(0), 0.0)
    if len(members):
        own = table.rows(loops.rows).within(loops.members)
        inner = _within_loops(own, loops.labels[members], guess[members], tolerance / 2)
    if loops.members.all() and not loops.labels.any() and not table.endings.any():
        return inner
    unpaid = table._replace(rewards=0 * table.rewards).with_endings(members, inner.gains, _SETTLE)
    gains, policy, error = shortest_path.best_ending(
        unpaid, graphs.end_components(unpaid), 0 * guess
    )

    # Among the rows that keep the gain, the best also earn most on the way to their loop.
    settled = loops.members & (loops.highest(1.0 * (unpaid.actions[policy] == _SETTLE)) > 0)
    ways = table._replace(rewards=table.rewards - gains[table.states])
    ways = ways.with_endings(members, inner.values, _SETTLE)
    keeps = unpaid.backup(gains) >= gains[ways.states] - 1e-13 * np.abs(gains).max()
    keeps[policy] = True
    keeps = np.where(settled[ways.states], ways.actions == _SETTLE, keeps)
    keeps &= settled[ways.states] | (ways.actions != _SETTLE)
    policy = np.where(settled, ways.best(1.0 * keeps), policy)
    values, chosen = shortest_path.policy_iteration(ways.rows(keeps), np.cumsum(keeps)[policy] - 1)

    chain = unpaid.rows(np.flatnonzero(keeps)[chosen])
    error += float(np.abs(linear.totals(chain, chain.rewards) - gains).max())
    chain.actions[settled] = inner.actions[settled[members]]
    return Gains(values, chain.actions, gains, inner.error + error)


def _within_loops(table: PairTable, labels: Ints, guess: Floats, tolerance: float) -> Gains:
    """Policy iteration on all loops at once, with Odoni's bounds on each one's gain."""
    groups, policy, best = EndComponents(labels, labels >= 0), table.best(table.backup(guess)), None
    tried = set()
    for _ in range(_MOST_POLICIES):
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
    """Where the policy splits a loop into several recurrent classes, lead all to the best."""
    classes = graphs.end_components(chain := table.rows(policy))
    if classes.labels.max() == groups.labels.max():
        return policy
    places = np.argsort(np.argsort(linear.recurrent_gains(chain, classes)[0], kind="stable"))
    ranks = np.where(classes.members, places[classes.labels], -1.0)
    return graphs.steer(table, policy, goal=ranks == groups.highest(ranks))[0]
