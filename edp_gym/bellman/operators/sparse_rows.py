"""Kernels over a sparse matrix whose row state · A + action holds the weights of next states.

`Rows` is (starts, stops, columns, weights). Unsigned indices spare compiled code the test for
negative ones. A reward of −∞ marks an infeasible action, and a state with no other is worth 0.
"""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.operators import numpy_rows
from edp_gym.bellman.operators.numpy_rows import Rows
from edp_gym.runtime.compiler.kernels import tiered_kernel, vectorised_as
from edp_gym.runtime.compiler.records import inlined


@inlined
def _expected(rows: Rows, row: Any, values: Floats) -> float:
    starts, stops, columns, weights = rows
    total = 0.0
    for j in range(starts[np.uint64(row)], stops[np.uint64(row)]):
        total += weights[j] * values[columns[j]]
    return total


@inlined
def _solved(rows: Rows, row: int, state: int, reward: float, values: Floats, gamma: float) -> float:
    """The value that solves the state's own equation, given those of the other states."""
    starts, stops, columns, weights = rows
    total, leaving = reward, 1.0
    for j in range(starts[np.uint64(row)], stops[np.uint64(row)]):
        weight, stays = gamma * weights[j], columns[j] == state
        leaving -= weight if stays else 0.0
        total += (0.0 if stays else weight) * values[columns[j]]
    return total * (1.0 / leaving)  # the division need not wait for the last state's value


@inlined
def _copy(
    rows: Rows, rewards: Floats, state: int, action: int, policy_rows: Rows, policy_rewards: Floats
) -> None:
    """Put one action's row and reward in the state's place."""
    (starts, stops, columns, weights), row = rows, state * rewards.shape[1] + action
    shift, policy_rows[1][state] = (
        starts[row] - policy_rows[0][state],
        policy_rows[0][state] + stops[row] - starts[row],
    )
    for j in range(policy_rows[0][state], policy_rows[1][state]):
        policy_rows[2][j], policy_rows[3][j] = columns[j + shift], weights[j + shift]
    policy_rewards[state] = rewards[state, action] if rewards[state, action] > -np.inf else 0.0


@vectorised_as(numpy_rows.backup)
def backup(
    rows: Rows, rewards: Floats, values: Floats, gamma: float, start: int, stop: int, out: Floats
) -> None:
    """r + γ·P·values, for the rows from `start` to `stop`."""
    for row in range(start, stop):
        out[np.uint64(row)] = rewards[np.uint64(row)] + gamma * _expected(rows, row, values)


@vectorised_as(numpy_rows.greedy)
def greedy(
    rows: Rows,
    rewards: Floats,
    values: Floats,
    gamma: float,
    start: int,
    stop: int,
    best: Floats,
    policy: Ints,
) -> None:
    """A greedy backup: each state's highest action value, and its first maximiser."""
    n_actions = rewards.shape[1]
    for state in range(start, stop):
        top, choice = -np.inf, 0
        for action in range(n_actions):
            future = _expected(rows, state * n_actions + action, values)
            total = rewards[state, action] + gamma * future
            top, choice = max(top, total), action if total > top else choice
        best[state], policy[state] = top if top > -np.inf else 0.0, choice


@vectorised_as(numpy_rows.select)
def select(rows: Rows, rewards: Floats, policy: Ints) -> tuple[Rows, Floats]:
    """The policy's rows and rewards, packed together so that repeated sweeps stay in the cache."""
    (starts, stops, _, _), (n_states, n_actions) = rows, rewards.shape
    places, policy_rewards = np.zeros(n_states + 1, np.uint64), np.empty(n_states)
    for state in range(n_states):
        row = state * n_actions + policy[state]
        places[state + 1] = places[state] + stops[row] - starts[row]
    policy_rows = places[:-1], places[1:], np.empty(places[-1], np.uint32), np.empty(places[-1])
    for state in range(n_states):
        _copy(rows, rewards, state, policy[state], policy_rows, policy_rewards)
    return policy_rows, policy_rewards


@tiered_kernel
def relax(rows: Rows, rewards: Floats, values: Floats, gamma: float, policy: Ints) -> None:
    """Gauss-Seidel with the best action, up the states and down again."""
    n_states, n_actions = rewards.shape
    for k in range(2 * n_states):
        state, top = k if k < n_states else 2 * n_states - 1 - k, -np.inf
        for action in range(n_actions):
            row = state * n_actions + action
            value = _solved(rows, row, state, rewards[state, action], values, gamma)
            if value > top:
                top, policy[state] = value, action
        values[state] = 0.0 if top == -np.inf else top


@tiered_kernel
def relax_policy(rows: Rows, rewards: Floats, values: Floats, gamma: float, sweeps: int) -> float:
    """Gauss-Seidel on one row for each state, until the changes have fallen a thousandfold.

    Values flow against the transitions. Sweeps go with that flow, or both ways if it is mixed.
    Returns the last sweep's change as a share of the first's. The rows are overwritten.
    """
    (starts, stops, columns, weights), n_states = rows, len(values)
    rising = falling = first = moved = 0.0
    for state in range(n_states):
        leaving = 1.0
        for j in range(starts[state], stops[state]):
            leaving -= gamma * weights[j] if columns[j] == state else 0.0
            rising += weights[j] if columns[j] > state else 0.0
            falling += weights[j] if columns[j] < state else 0.0
        scale = 1.0 / leaving
        rewards[state] *= scale
        for j in range(starts[state], stops[state]):
            weights[j] *= 0.0 if columns[j] == state else gamma * scale
    for sweep in range(sweeps):
        moved, down = 0.0, rising > 3 * falling or (3 * rising > falling and sweep % 2 == 1)
        for k in range(n_states):
            state = n_states - 1 - k if down else k
            value = rewards[np.uint64(state)] + _expected(rows, state, values)
            moved += abs(value - values[np.uint64(state)])
            values[np.uint64(state)] = value
        first = first if sweep else moved
        if moved <= first / 1000:
            return 0.0
    return moved / first
