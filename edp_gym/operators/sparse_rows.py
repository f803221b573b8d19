"""Kernels over a CSR matrix whose row state · A + action holds the weights of what follows.

`Rows` is (pointers, columns, weights). Unsigned indices spare compiled code the test for negative
ones. A reward of −∞ marks an infeasible action, and a state with no other is worth 0.
"""

from typing import TypeAlias

import numpy as np

from edp_gym.aliases import Array, Floats, Ints
from edp_gym.operators.compilation import inlined, kernel

Rows: TypeAlias = tuple[Array, Array, Floats]
_SWEEPS_OF_A_POLICY = 10


@inlined
def _expected(rows: Rows, row: int, values: Floats) -> float:
    pointers, columns, weights = rows
    total = 0.0
    for j in range(pointers[np.uint64(row)], pointers[np.uint64(row + 1)]):
        total += weights[j] * values[columns[j]]
    return total


@inlined
def _solved(rows: Rows, row: int, state: int, reward: float, values: Floats, gamma: float) -> float:
    """The value that solves the state's own equation, given those of the other states."""
    pointers, columns, weights = rows
    future, stay = 0.0, 0.0
    for j in range(pointers[np.uint64(row)], pointers[np.uint64(row + 1)]):
        if columns[j] == state:
            stay += weights[j]
        else:
            future += weights[j] * values[columns[j]]
    total = reward + gamma * future
    return total / (1.0 - gamma * stay) if stay else total


@kernel
def backup(
    rows: Rows, rewards: Floats, values: Floats, gamma: float, start: int, stop: int, out: Floats
) -> None:
    """r + γ·P·values, for the rows from `start` to `stop`."""
    for row in range(start, stop):
        out[np.uint64(row)] = rewards[np.uint64(row)] + gamma * _expected(rows, row, values)


@kernel
def greedy(
    rows: Rows, rewards: Floats, values: Floats, gamma: float, ceiling: float, start: int,
    stop: int, best: Floats, policy: Ints,
) -> None:  # fmt: skip
    """The maximum and first maximiser. `ceiling` is above γ·P·values in every row.

    The action that pays most goes first. Those that cannot then catch up are never read.
    """
    n_actions = rewards.shape[1]
    for state in range(start, stop):
        first, most = 0, -np.inf
        for action in range(n_actions):
            if rewards[state, action] > most:
                first, most = action, rewards[state, action]
        top, choice = most + gamma * _expected(rows, state * n_actions + first, values), first
        for action in range(n_actions):
            if action != first and rewards[state, action] + ceiling >= top:
                future = _expected(rows, state * n_actions + action, values)
                total = rewards[state, action] + gamma * future
                if total > top or (total == top and action < choice):
                    top, choice = total, action
        best[state], policy[state] = 0.0 if top == -np.inf else top, choice


@kernel
def select(rows: Rows, rewards: Floats, policy: Ints) -> tuple[Rows, Floats]:
    """The policy's rows and rewards, packed together so that repeated sweeps stay in the cache."""
    (pointers, columns, weights), (n_states, n_actions) = rows, rewards.shape
    packed, pay = np.zeros(n_states + 1, np.uint64), np.zeros(n_states)
    firsts = np.empty(n_states, np.uint64)
    for state in range(n_states):
        pair = state * n_actions + policy[state]
        firsts[state] = pointers[pair]
        packed[state + 1] = packed[state] + pointers[pair + 1] - pointers[pair]
        if rewards[state, policy[state]] > -np.inf:
            pay[state] = rewards[state, policy[state]]
    kept_columns, kept_weights = np.empty(packed[-1], np.uint32), np.empty(packed[-1])
    for state in range(n_states):
        shift = firsts[state] - packed[state]
        for j in range(packed[state], packed[state + 1]):
            kept_columns[j], kept_weights[j] = columns[j + shift], weights[j + shift]
    return (packed, kept_columns, kept_weights), pay


@kernel
def relax_policy(
    rows: Rows, rewards: Floats, values: Floats, gamma: float, goal: float, sweeps: int
) -> None:
    """Gauss-Seidel on one row for each state: up and down, until no value moves by over `goal`."""
    n_states = len(values)
    for _ in range(sweeps):
        moved = False
        for k in range(2 * n_states):
            state = k if k < n_states else 2 * n_states - 1 - k
            value = _solved(rows, state, state, rewards[np.uint64(state)], values, gamma)
            moved |= abs(value - values[np.uint64(state)]) > goal
            values[np.uint64(state)] = value
        if not moved:
            return


@kernel
def relax(
    rows: Rows, rewards: Floats, values: Floats, gamma: float, goal: float, rounds: int
) -> None:
    """The same with the best action, and after each sweep some cheaper ones of its policy."""
    (n_states, n_actions), policy = rewards.shape, np.zeros(len(values), np.int64)
    for _ in range(rounds):
        moved = False
        for k in range(2 * n_states):
            state, top = k if k < n_states else 2 * n_states - 1 - k, -np.inf
            for action in range(n_actions):
                row = state * n_actions + action
                value = _solved(rows, row, state, rewards[state, action], values, gamma)
                if value > top:
                    top, policy[state] = value, action
            top = 0.0 if top == -np.inf else top
            moved |= abs(top - values[state]) > goal
            values[state] = top
        if not moved:
            return
        own_rows, pay = select(rows, rewards, policy)
        relax_policy(own_rows, pay, values, gamma, goal, _SWEEPS_OF_A_POLICY)


@kernel
def eliminate(rows: Rows, rewards: Floats, gamma: float) -> Floats:
    """Solves (I − γ·P)·v = r. The diagonal dominates, so no pivoting is needed.

    LAPACK's last digits depend on its number of threads, and ties would make that matter.
    """
    (pointers, columns, weights), n = rows, len(rewards)
    system, values = np.eye(n), rewards.copy()
    for i in range(n):
        row = system[i]
        for j in range(pointers[i], pointers[i + 1]):
            row[columns[j]] -= gamma * weights[j]
        for k in range(i):
            if row[k]:
                factor, pivot_row = row[k] / system[k, k], system[k]
                for j in range(np.uint64(k + 1), np.uint64(n)):
                    row[j] -= factor * pivot_row[j]
                values[i] -= factor * values[k]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            values[i] -= system[i, k] * values[k]
        values[i] /= system[i, i]
    return values
