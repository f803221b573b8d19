"""Kernels over a sparse matrix whose row state · A + action holds the weights of next states.

`Rows` is (starts, stops, columns, weights). Unsigned indices spare compiled code the test for
negative ones. A reward of −∞ marks an infeasible action, and a state with no other is worth 0.
"""

from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.compiler.intrinsics import prefetch
from edp_gym.compiler.kernels import tiered_kernel, vectorised_as
from edp_gym.compiler.records import inlined
from edp_gym.operators import numpy_rows
from edp_gym.operators.numpy_rows import Rows

# The prefetch distance in states. Too short hides no latency, and too long is evicted before use.
_PREFETCH = 8


class LastGreedy(NamedTuple):
    """The last greedy policy, with its rows `own` and their rewards, for action elimination.

    Attributes:
        upper_bounds: by row. No action's value is above its bound plus the rise of the values.
        runners_up: by state, the second highest of those.
    """

    policy: Ints
    own: Rows
    own_rewards: Floats
    runners_up: Floats
    upper_bounds: Floats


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
    rows: Rows, rewards: Floats, state: int, action: int, own: Rows, own_rewards: Floats
) -> None:
    """Put one action's row and reward in the state's place."""
    (starts, stops, columns, weights), row = rows, state * rewards.shape[1] + action
    shift, own[1][state] = starts[row] - own[0][state], own[0][state] + stops[row] - starts[row]
    for j in range(own[0][state], own[1][state]):
        own[2][j], own[3][j] = columns[j + shift], weights[j + shift]
    own_rewards[state] = rewards[state, action] if rewards[state, action] > -np.inf else 0.0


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


@tiered_kernel
def tracked_greedy(
    rows: Rows,
    rewards: Floats,
    values: Floats,
    gamma: float,
    start: int,
    stop: int,
    best: Floats,
    last: LastGreedy,
    rise: float,
) -> None:
    """A greedy backup that reads only the rows which may have caught up with the last maximiser."""
    policy, own, own_rewards, runners_up, upper_bounds = last
    (starts, _, columns, weights), n_actions, flat_rewards = (
        rows,
        rewards.shape[1],
        rewards.reshape(-1),
    )
    for state in range(start, stop):
        best[state] = own_rewards[state] + gamma * _expected(own, state, values)
    for state in range(start, stop):
        # The processor cannot foresee which rows are next, and would wait for each.
        far, near = (state + 2 * _PREFETCH) * n_actions, min(state + _PREFETCH, stop - 1)
        prefetch(starts, far)
        prefetch(flat_rewards, far)
        prefetch(upper_bounds, far)
        if gamma and runners_up[near] >= best[near] - rise:
            for row in range(
                np.uint64(near * n_actions), np.uint64(near * n_actions + min(n_actions, 16))
            ):
                j = starts[row] if upper_bounds[row] >= best[near] - rise else np.uint64(0)
                prefetch(columns, j)
                prefetch(weights, j)
                prefetch(weights, j + np.uint64(8))
        floor = best[state] - 1e-12 * abs(best[state]) - rise if policy[state] >= 0 else -np.inf
        if runners_up[state] < floor:
            continue
        top, first, second, choice = -np.inf, -np.inf, -np.inf, 0
        for action in range(n_actions):
            pair = np.uint64(state * n_actions + action)
            bound = upper_bounds[pair]
            if bound >= floor:
                total = flat_rewards[pair] + (
                    gamma * _expected(rows, pair, values) if gamma else 0.0
                )
                bound = upper_bounds[pair] = total - rise
                top, choice = max(top, total), action if total > top else choice
            first, second = max(first, bound), max(second, min(first, bound))
        best[state], runners_up[state] = top if top > -np.inf else 0.0, second
        if choice != policy[state]:
            policy[state] = choice
            _copy(rows, rewards, state, choice, own, own_rewards)


@tiered_kernel
def make_room(rows: Rows, n_actions: int) -> NDArray:
    """Offsets that give each state room for its longest row, followed by the total size."""
    starts, stops, _, _ = rows
    places = np.zeros(len(starts) // n_actions + 1, np.uint64)
    for state in range(len(places) - 1):
        longest = np.uint64(0)
        for row in range(state * n_actions, (state + 1) * n_actions):
            longest = max(longest, stops[row] - starts[row])
        places[state + 1] = places[state] + longest
    return places


@vectorised_as(numpy_rows.select)
def select(rows: Rows, rewards: Floats, policy: Ints) -> tuple[Rows, Floats]:
    """The policy's rows and rewards, packed together so that repeated sweeps stay in the cache."""
    (starts, stops, _, _), (n_states, n_actions) = rows, rewards.shape
    places, own_rewards = np.zeros(n_states + 1, np.uint64), np.empty(n_states)
    for state in range(n_states):
        row = state * n_actions + policy[state]
        places[state + 1] = places[state] + stops[row] - starts[row]
    own = places[:-1], places[1:], np.empty(places[-1], np.uint32), np.empty(places[-1])
    for state in range(n_states):
        _copy(rows, rewards, state, policy[state], own, own_rewards)
    return own, own_rewards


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
