"""Exact Bellman operators on a sparse matrix, with or without dead ends."""

import copy
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.bellman.operators import sparse_rows
from edp_gym.bellman.operators.expectation import SMALL_CHAIN, Chain, Expectation, PairTable
from edp_gym.bellman.operators.numpy_rows import Rows
from edp_gym.runtime.compiler.kernels import is_interpreted
from edp_gym.runtime.threads import in_threads


class MatrixExpectation(Expectation):
    """Bellman operators on a CSR matrix, whose row state · A + action weighs the next states.

    Weight that terminates is left out. A state with no feasible action is worth 0.
    """

    def __init__(
        self,
        pointers: NDArray,
        columns: NDArray,
        weights: Floats,
        rewards: Floats,
        feasible: Bools,
        can_terminate: bool,
    ) -> None:
        pointers = pointers.astype(np.int64, copy=False).view(np.uint64)
        columns = columns.astype(np.int32, copy=False).view(np.uint32)
        self.rows: Rows = pointers[:-1], pointers[1:], columns, weights
        self.feasible = feasible
        self.rewards = rewards.reshape(feasible.shape)
        is_small = feasible.size < 10**7  # a copy of a larger table is worth avoiding
        if is_small or ((self.rewards != -np.inf) > feasible).any():
            self.rewards = np.where(feasible, self.rewards, -np.inf)
        self.can_terminate = can_terminate or not feasible.any(axis=1).all()
        self.relax_work = 5.0 * (len(columns) + feasible.size)

    @classmethod
    def from_sparse(cls, matrix: Any, rewards: Floats, feasible: Bools) -> "MatrixExpectation":
        leaks = bool((matrix.sum(axis=1)[feasible.ravel()] < 1 - 1e-13).any())
        return cls(matrix.indptr, matrix.indices, matrix.data, rewards, feasible, leaks)

    def with_rewards(self, rewards: Floats) -> Expectation:
        other = copy.copy(self)
        other.rewards = np.where(self.feasible, rewards, -np.inf)
        return other

    def matrix(self) -> Any:
        """The transition matrix, as a SciPy CSR array."""
        return _as_scipy(self.rows, len(self.feasible))

    def enumerated(self, allowed: Bools) -> PairTable:
        return PairTable.of(allowed, self.rewards[allowed], self.matrix()[np.flatnonzero(allowed)])

    def typical_rewards(self) -> Floats:
        probed = self.rewards[:: max(len(self.rewards) // 5000, 1) | 1].max(axis=1)
        return np.asarray(probed if probed[np.isfinite(probed)].any() else self.rewards)

    def action_values(self, values: Floats, gamma: float) -> Floats:
        return _backup(self.rows, self.rewards.ravel(), values, gamma).reshape(self.rewards.shape)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        best, policy = np.empty(len(values)), np.empty(len(values), np.int64)

        def run(a: int, b: int) -> None:
            sparse_rows.greedy(self.rows, self.rewards, values, gamma, a, b, best, policy)

        in_threads(run, len(values), _work(sparse_rows.greedy, self.rows))
        return best, policy

    def relax(self, values: Floats, gamma: float, sweeps: int) -> float:
        policy = np.zeros(len(values), np.int64)
        sparse_rows.relax(self.rows, self.rewards, values, gamma, policy)
        if not sweeps:
            return 1.0
        policy_rows = sparse_rows.select(self.rows, self.rewards, policy)
        return sparse_rows.relax_policy(*policy_rows, values, gamma, sweeps)

    def chain(self, policy: Ints) -> Chain:
        return _MatrixChain(*sparse_rows.select(self.rows, self.rewards, policy))


class _MatrixChain(Chain):
    def __init__(self, rows: Rows, rewards: Floats) -> None:
        self._rows, self._rewards = rows, rewards
        self.entries = len(rows[2])

    def backup(self, values: Floats, gamma: float) -> Floats:
        return _backup(self._rows, self._rewards, values, gamma)

    def moves(self) -> Any:
        rows, size = self._rows, len(self._rewards)
        if size > SMALL_CHAIN:
            return _as_scipy(rows, size)
        starts, stops, columns, weights = rows
        places = np.repeat(size * np.arange(size), (stops - starts).view(np.int64))
        used = len(places)
        return np.bincount(places + columns[:used], weights[:used], size**2).reshape(size, size)


def _as_scipy(rows: Rows, n_states: int) -> Any:
    from scipy import sparse

    starts, stops, columns, weights = rows
    size = int(stops[-1])
    kind = np.int32 if size < 2**31 else np.int64
    pointers = np.concatenate([starts, stops[-1:]], dtype=kind, casting="unsafe")
    parts = weights[:size], columns[:size].view(np.int32), pointers
    return sparse.csr_array(parts, (len(starts), n_states))


def _work(kernel: Any, rows: Rows) -> int:
    """What threads would share, which is nothing while the interpreter runs the kernel."""
    return 0 if is_interpreted(kernel, rows) else len(rows[2])


def _backup(rows: Rows, rewards: Floats, values: Floats, gamma: float) -> Floats:
    out = np.empty(len(rewards))

    def run(start: int, stop: int) -> None:
        sparse_rows.backup(rows, rewards, values, gamma, start, stop, out)

    in_threads(run, len(out), _work(sparse_rows.backup, rows))
    return out


class WithDeadEnds(MatrixExpectation):
    """A state with no feasible action is a dead end. Its backups take and give values of −∞."""

    def risks(self, doomed: Bools) -> Bools:
        """Whether each state-action pair may lead to one of these states."""
        return np.asarray(self.matrix() @ (1.0 * doomed) > 0).reshape(self.feasible.shape)

    def action_values(self, values: Floats, gamma: float) -> Floats:
        doomed = np.isneginf(values)
        q = super().action_values(np.where(doomed, 0, values), gamma)
        return np.where(self.risks(doomed) | ~self.feasible, -np.inf, q)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        q = self.action_values(values, gamma)
        return q.max(axis=1), q.argmax(axis=1)

    def avoiding(self, allowed: Bools) -> MatrixExpectation:
        """The MDP of those `allowed` pairs that never lead to a dead end, however it is played.

        The states that have none left are out of use in it.
        """
        safe = allowed & self.feasible
        while (risky := safe & self.risks(safe.sum(axis=1) == 0)).any():
            safe = safe & ~risky
        return MatrixExpectation.from_sparse(self.matrix(), self.rewards, safe)
