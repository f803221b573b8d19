"""Exact Bellman operators on a sparse matrix."""

from typing import Any

import numpy as np

from edp_gym.aliases import Array, Bools, Floats, Ints
from edp_gym.operators import sparse_rows
from edp_gym.operators.expectation import Chain, Expectation
from edp_gym.operators.sparse_rows import Rows
from edp_gym.operators.threads import in_threads

# Up to this many states, elimination beats iterating.
_DIRECT_SOLVE = 400
# `relax` comes back after its rounds have covered about this many entries, or after one.
_RELAXED_ENTRIES = 3_000_000


class MatrixExpectation(Expectation):
    """Row state · A + action of a CSR matrix holds the weights of the states that follow.

    Weight that terminates is left out. A state with no feasible action is worth 0.
    """

    in_place = True

    def __init__(
        self, pointers: Array, columns: Array, weights: Floats, rewards: Floats, feasible: Bools,
        can_terminate: bool,
    ) -> None:  # fmt: skip
        self._rows: Rows = (
            pointers.astype(np.int64, copy=False).view(np.uint64),
            columns.astype(np.int32, copy=False).view(np.uint32),
            weights,
        )
        self.feasible = feasible
        self.rewards = np.where(feasible, rewards.reshape(feasible.shape), -np.inf)
        self.can_terminate = can_terminate or not feasible.any(axis=1).all()

    @classmethod
    def from_sparse(cls, matrix: Any, rewards: Floats, feasible: Bools) -> "MatrixExpectation":
        leaks = bool((matrix.sum(axis=1)[feasible.ravel()] < 1 - 1e-13).any())
        return cls(matrix.indptr, matrix.indices, matrix.data, rewards, feasible, leaks)

    def action_values(self, values: Floats, gamma: float) -> Floats:
        return _backup(self._rows, self.rewards.ravel(), values, gamma).reshape(self.rewards.shape)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        best, policy = np.empty(len(values)), np.empty(len(values), np.int64)
        highest = max(float(values.max()), 0.0 if self.can_terminate else -np.inf)
        ceiling = gamma * (highest + 1e-9 * abs(highest))  # with room for rounding

        def run(a: int, b: int) -> None:
            sparse_rows.greedy(self._rows, self.rewards, values, gamma, ceiling, a, b, best, policy)

        in_threads(run, len(values), len(self._rows[2]))
        return best, policy

    def relax(self, values: Floats, gamma: float, goal: float) -> None:
        rounds = min(1 + _RELAXED_ENTRIES // (1 + len(self._rows[2])), 100)
        sparse_rows.relax(self._rows, self.rewards, values, gamma, goal, rounds)

    def chain(self, policy: Ints) -> Chain:
        return _MatrixChain(*sparse_rows.select(self._rows, self.rewards, policy))


class _MatrixChain(Chain):
    def __init__(self, rows: Rows, rewards: Floats) -> None:
        self._rows, self._rewards = rows, rewards

    def backup(self, values: Floats, gamma: float) -> Floats:
        return _backup(self._rows, self._rewards, values, gamma)

    def relax(self, values: Floats, gamma: float, goal: float) -> None:
        sparse_rows.relax_policy(self._rows, self._rewards, values, gamma, goal, 200)

    def solve(self, gamma: float) -> Floats | None:
        small = len(self._rewards) <= _DIRECT_SOLVE
        return sparse_rows.eliminate(self._rows, self._rewards, gamma) if small else None


def _backup(rows: Rows, rewards: Floats, values: Floats, gamma: float) -> Floats:
    out = np.empty(len(rewards))

    def run(start: int, stop: int) -> None:
        sparse_rows.backup(rows, rewards, values, gamma, start, stop, out)

    in_threads(run, len(out), len(rows[2]))
    return out
