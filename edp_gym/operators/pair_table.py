"""An MDP with its transitions enumerated, for the methods that follow its graph."""

from typing import Any, NamedTuple, Self

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray

# A row that falls short of 1 by less than this has been rounded, and does not terminate.
_ROUNDING = 1e-12


class PairTable(NamedTuple):
    """A row for each feasible state-action pair, sorted by state. A policy is a row per state.

    Attributes:
        moves: a SciPy CSR matrix with a column for each state, and no entry of 0.
        endings: the probability of termination.
    """

    states: Ints
    actions: Ints
    rewards: Floats
    moves: Any
    endings: Floats

    @classmethod
    def of(cls, allowed: Bools, rewards: Floats, moves: Any) -> "PairTable":
        """A table of the `allowed` pairs' rewards and moves. A state with none terminates."""
        moves.eliminate_zeros()
        missing = 1 - moves.sum(axis=1)
        states, actions = np.nonzero(allowed)
        table = cls(states, actions, rewards, moves, np.where(missing > _ROUNDING, missing, 0))
        unused = np.flatnonzero(~allowed.any(axis=1))
        return table.with_terminal_rows(unused, np.zeros(len(unused)), action=0)

    @property
    def n_states(self) -> int:
        return int(self.moves.shape[1])

    def rows(self, chosen: Any) -> Self:
        return type(self)(*(column[chosen] for column in self))

    def with_terminal_rows(self, states: Ints, rewards: Floats, action: int) -> "PairTable":
        """Add a row for each of `states`, which pays its reward and terminates."""
        from scipy import sparse

        if not (count := len(states)):
            return self
        joined = PairTable(
            np.append(self.states, states),
            np.append(self.actions, np.full(count, action)),
            np.append(self.rewards, rewards),
            sparse.vstack([self.moves, sparse.csr_array((count, self.n_states))], format="csr"),
            np.append(self.endings, np.ones(count)),
        )
        return joined.rows(np.argsort(joined.states, kind="stable"))

    def within(self, states: Bools) -> Self:
        """Restrict the table to `states`, renumbered. Its rows must name no others."""
        numbers = np.cumsum(states) - 1
        return self._replace(states=numbers[self.states], moves=self.moves[:, states])

    def has(self, rows: Bools) -> Bools:
        """Whether each state has one of these rows."""
        return np.bincount(self.states[rows], minlength=self.n_states) > 0

    def owners(self) -> Ints:
        """The row of each entry of `moves`."""
        return np.repeat(np.arange(len(self.states)), np.diff(self.moves.indptr))

    def probability(self, entries: Bools) -> Floats:
        """For each row, the total probability of these entries of `moves`."""
        found = np.bincount(self.owners()[entries], self.moves.data[entries], len(self.states))
        return found.astype(float)

    def backup(self, values: Floats, gamma: float = 1.0) -> Floats:
        return np.asarray(self.rewards + gamma * (self.moves @ values))

    def best(self, scores: NDArray) -> Ints:
        """The first row of each state that has its highest score."""
        highest = np.full(self.n_states, -np.inf)
        np.maximum.at(highest, self.states, scores)
        rows = np.flatnonzero(scores >= highest[self.states])
        return rows[np.diff(self.states[rows], prepend=-1) > 0]

    def improved(self, policy: Ints, values: Floats, margin: float, gamma: float = 1.0) -> Ints:
        """A few steps of value iteration, in which an action changes only for more than `margin`.

        So no tie can trade a policy that makes progress for one that cycles.
        """
        for _ in range(50):
            scores = self.backup(values, gamma)
            best = self.best(scores)
            if not (better := scores[best] > scores[policy] + margin).any():
                break
            policy = np.where(better, best, policy)
            values = scores[policy]
        return policy
