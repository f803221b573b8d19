"""Exact Bellman operators on a sparse matrix."""

from typing import Any

import numpy as np

from edp_gym.aliases import Array, Bools, Floats, Ints
from edp_gym.operators.compilation import kernel
from edp_gym.operators.expectation import Chain, Expectation
from edp_gym.operators.threads import in_threads


class MatrixExpectation(Expectation):
    """Row state · A + action of a CSR matrix holds the weights of the states that follow.

    Weight that terminates is left out. A state with no feasible action is worth 0.
    """

    def __init__(
        self, pointers: Array, columns: Array, weights: Floats, rewards: Floats, feasible: Bools,
        can_terminate: bool,
    ) -> None:  # fmt: skip
        # Unsigned indices spare compiled code the test for negative ones.
        self.pointers = pointers.astype(np.int64, copy=False).view(np.uint64)
        self.columns = columns.astype(np.int32, copy=False).view(np.uint32)
        self.weights = weights
        self.feasible = feasible
        self.rewards = np.where(feasible, rewards.reshape(feasible.shape), -np.inf)
        self.can_terminate = can_terminate or not feasible.any(axis=1).all()

    @classmethod
    def from_sparse(cls, matrix: Any, rewards: Floats, feasible: Bools) -> "MatrixExpectation":
        leaks = bool((matrix.sum(axis=1)[feasible.ravel()] < 1 - 1e-13).any())
        return cls(matrix.indptr, matrix.indices, matrix.data, rewards, feasible, leaks)

    def matrix(self) -> Any:
        return _sparse(self.pointers, self.columns, self.weights, len(self.feasible))

    def _backup(self, values: Floats, gamma: float, keep_q: bool) -> tuple[Floats, Floats, Ints]:
        n_states, n_actions = self.rewards.shape
        q = np.empty((n_states if keep_q else 0, n_actions))
        best, greedy = np.empty(n_states), np.empty(n_states, np.int64)
        table = self.pointers, self.columns, self.weights, self.rewards

        def run(start: int, stop: int) -> None:
            _greedy(*table, values, gamma, start, stop, q, best, greedy)

        in_threads(run, n_states, len(self.weights))
        return q, best, greedy

    def action_values(self, values: Floats, gamma: float) -> Floats:
        return self._backup(values, gamma, keep_q=True)[0]

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        return self._backup(values, gamma, keep_q=False)[1:]

    def chain(self, policy: Ints) -> Chain:
        return _MatrixChain(
            *_select(self.pointers, self.columns, self.weights, self.rewards, policy)
        )


class _MatrixChain(Chain):
    in_place = True

    def __init__(self, pointers: Array, columns: Array, weights: Floats, rewards: Floats) -> None:
        self._table = pointers, columns, weights, rewards

    def backup(self, values: Floats, gamma: float) -> Floats:
        out = np.empty(len(values))

        def run(start: int, stop: int) -> None:
            _affine(*self._table, values, gamma, start, stop, out)

        in_threads(run, len(values), len(self._table[2]))
        return out

    def relax(self, values: Floats, gamma: float) -> Floats:
        values = values.copy()
        _gauss_seidel(*self._table, values, gamma)
        return values

    def matrix(self) -> Any:
        return _sparse(*self._table[:3], len(self._table[3]))


def _sparse(pointers: Array, columns: Array, weights: Floats, n_states: int) -> Any:
    from scipy import sparse

    parts = weights, columns.view(np.int32), pointers.view(np.int64)
    return sparse.csr_array(parts, shape=(len(pointers) - 1, n_states), copy=True)


@kernel
def _greedy(
    pointers: Array, columns: Array, weights: Floats, rewards: Floats, values: Floats,
    gamma: float, start: int, stop: int, q: Floats, best: Floats, greedy: Ints,
) -> None:  # fmt: skip
    n_actions = rewards.shape[1]
    for state in range(start, stop):
        top, choice = -np.inf, 0
        for action in range(n_actions):
            pair = np.uint64(state * n_actions + action)
            future = 0.0
            for j in range(pointers[pair], pointers[pair + np.uint64(1)]):
                future += weights[j] * values[columns[j]]
            total = rewards[state, action] + gamma * future
            if total > top:
                top, choice = total, action
            if len(q):
                q[state, action] = total
        best[state], greedy[state] = 0.0 if top == -np.inf else top, choice


@kernel
def _select(
    pointers: Array, columns: Array, weights: Floats, rewards: Floats, policy: Ints
) -> tuple[Array, Array, Floats, Floats]:
    """The policy's rows, packed together so that repeated sweeps stay in the cache."""
    n_states, n_actions = rewards.shape
    packed, pay = np.zeros(n_states + 1, np.uint64), np.zeros(n_states)
    for state in range(n_states):
        pair = state * n_actions + policy[state]
        packed[state + 1] = packed[state] + pointers[pair + 1] - pointers[pair]
        if rewards[state, policy[state]] > -np.inf:
            pay[state] = rewards[state, policy[state]]
    kept_columns, kept_weights = np.empty(packed[-1], np.uint32), np.empty(packed[-1])
    for state in range(n_states):
        shift = pointers[state * n_actions + policy[state]] - packed[state]
        for j in range(packed[state], packed[state + 1]):
            kept_columns[j], kept_weights[j] = columns[j + shift], weights[j + shift]
    return packed, kept_columns, kept_weights, pay


@kernel
def _affine(
    pointers: Array, columns: Array, weights: Floats, rewards: Floats, values: Floats,
    gamma: float, start: int, stop: int, out: Floats,
) -> None:  # fmt: skip
    for state in range(np.uint64(start), np.uint64(stop)):
        future = 0.0
        for j in range(pointers[state], pointers[state + np.uint64(1)]):
            future += weights[j] * values[columns[j]]
        out[state] = rewards[state] + gamma * future


@kernel
def _gauss_seidel(
    pointers: Array, columns: Array, weights: Floats, rewards: Floats, values: Floats, gamma: float
) -> None:
    """Sweep in place, up and then down, solving each state's own equation exactly."""
    n_states = len(values)
    for k in range(2 * n_states):
        state = np.uint64(k if k < n_states else 2 * n_states - 1 - k)
        future, stay = 0.0, 0.0
        for j in range(pointers[state], pointers[state + np.uint64(1)]):
            if columns[j] == state:
                stay += weights[j]
            else:
                future += weights[j] * values[columns[j]]
        total = rewards[state] + gamma * future
        values[state] = total / (1.0 - gamma * stay) if stay else total
