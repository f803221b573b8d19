"""Exact Bellman operators on a sparse matrix."""

from typing import Any

import numpy as np

from edp_gym.aliases import Array, Bools, Floats, Ints
from edp_gym.compiler.threads import in_threads
from edp_gym.operators import sparse_rows
from edp_gym.operators.expectation import Chain, Expectation, change_between
from edp_gym.operators.pair_table import PairTable
from edp_gym.operators.sparse_rows import LastGreedy, Rows

# Up to this many states, elimination beats iterating.
_DIRECT_SOLVE = 400
# `relax` comes back after its rounds have covered about this many entries, or after one.
_RELAXED_ENTRIES = 3_000_000
_WORTH_TRACKING = 100_000


class MatrixExpectation(Expectation):
    """Row state · A + action of a CSR matrix holds the weights of the states that follow.

    Weight that terminates is left out. A state with no feasible action is worth 0.
    """

    in_place = True

    def __init__(
        self,
        pointers: Array,
        columns: Array,
        weights: Floats,
        rewards: Floats,
        feasible: Bools,
        can_terminate: bool,
    ) -> None:
        pointers = pointers.astype(np.int64, copy=False).view(np.uint64)
        columns = columns.astype(np.int32, copy=False).view(np.uint32)
        self._rows: Rows = pointers[:-1], pointers[1:], columns, weights
        self.feasible = feasible
        self.rewards = np.where(feasible, rewards.reshape(feasible.shape), -np.inf)
        self.can_terminate = can_terminate or not feasible.any(axis=1).all()

    @classmethod
    def from_sparse(cls, matrix: Any, rewards: Floats, feasible: Bools) -> "MatrixExpectation":
        leaks = bool((matrix.sum(axis=1)[feasible.ravel()] < 1 - 1e-13).any())
        return cls(matrix.indptr, matrix.indices, matrix.data, rewards, feasible, leaks)

    def matrix(self) -> Any:
        """As SciPy has it."""
        from scipy import sparse

        starts, stops, columns, weights = self._rows
        pointers = np.append(starts, stops[-1]).astype(np.int64)
        shape = self.feasible.size, len(self.feasible)
        return sparse.csr_array((weights, columns.view(np.int32), pointers), shape)

    def listed(self, allowed: Bools) -> PairTable:
        return PairTable.of(allowed, self.rewards[allowed], self.matrix()[np.flatnonzero(allowed)])

    def action_values(self, values: Floats, gamma: float) -> Floats:
        return _backup(self._rows, self.rewards.ravel(), values, gamma).reshape(self.rewards.shape)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        best, policy = np.empty(len(values)), np.empty(len(values), np.int64)

        def run(a: int, b: int) -> None:
            sparse_rows.greedy(self._rows, self.rewards, values, gamma, a, b, best, policy)

        in_threads(run, len(values), len(self._rows[2]))
        return best, policy

    def for_one_solver(self) -> Expectation:
        return _Tracked(self) if len(self._rows[2]) > _WORTH_TRACKING else self

    def relax(self, values: Floats, gamma: float, goal: float) -> None:
        rounds = min(1 + _RELAXED_ENTRIES // (1 + len(self._rows[2])), 100)
        sparse_rows.relax(self._rows, self.rewards, values, gamma, goal, rounds)

    def chain(self, policy: Ints) -> Chain:
        return _MatrixChain(*sparse_rows.select(self._rows, self.rewards, policy))


class _Tracked(MatrixExpectation):
    """Remembers its last greedy policy, and looks again only where that may have been overtaken.

    A change of the values can close a lead by at most γ times its span. The chain of that policy
    is good only until the next backup.
    """

    def __init__(self, whole: MatrixExpectation) -> None:
        vars(self).update(vars(whole))
        n_states, n_actions = self.rewards.shape
        places = sparse_rows.make_room(self._rows, n_actions)
        entries = np.empty(places[-1], np.uint32), np.empty(places[-1])
        self._own: Rows = (places[:-1], places[1:].copy(), *entries)
        self._policy, self._gamma = np.full(n_states, -1), 0.0
        self._pay, self._leads, self._values = np.zeros((3, n_states))

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        low, high, size = change_between(self._values, values, self.can_terminate)
        rounding = 1e-11 * (size + max(high, -low))
        drift = gamma * (high - low) + rounding if gamma == self._gamma else np.inf
        self._values, self._gamma, best = values.copy(), gamma, np.empty(len(values))
        reach = gamma if size else 0.0  # values that are all 0 need no rows
        memory = LastGreedy(self._policy, self._own, self._pay, self._leads), drift

        def run(a: int, b: int) -> None:
            sparse_rows.tracked_greedy(self._rows, self.rewards, values, reach, a, b, best, *memory)

        try:
            in_threads(run, len(values), len(self._rows[2]))
        except BaseException:  # after Ctrl-C, some leads are out of date
            self._leads[:] = 0
            raise
        return best, self._policy.copy()

    def chain(self, policy: Ints) -> Chain:
        known = np.array_equal(policy, self._policy)
        return _MatrixChain(self._own, self._pay) if known else super().chain(policy)


class _MatrixChain(Chain):
    def __init__(self, rows: Rows, rewards: Floats) -> None:
        self._rows, self._rewards = rows, rewards

    def backup(self, values: Floats, gamma: float) -> Floats:
        return _backup(self._rows, self._rewards, values, gamma)

    def relax(self, values: Floats, gamma: float, goal: float) -> None:
        sparse_rows.relax_policy(self._rows, self._rewards, values, gamma, goal, 400)

    def solve(self, gamma: float) -> Floats | None:
        small = len(self._rewards) <= _DIRECT_SOLVE
        return sparse_rows.eliminate(self._rows, self._rewards, gamma) if small else None


def _backup(rows: Rows, rewards: Floats, values: Floats, gamma: float) -> Floats:
    out = np.empty(len(rewards))

    def run(start: int, stop: int) -> None:
        sparse_rows.backup(rows, rewards, values, gamma, start, stop, out)

    in_threads(run, len(out), len(rows[2]))
    return out
