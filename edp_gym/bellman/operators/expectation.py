"""What the exact solvers need from a problem: Bellman operators with the true expectation."""

import copy
from abc import ABC, abstractmethod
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
        sums = np.bincount(self.owners()[entries], self.moves.data[entries], len(self.states))
        return sums.astype(float)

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


# Up to this many states, a dense solve beats iterating.
SMALL_CHAIN = 128


class Chain(ABC):
    """The Markov reward process that one policy makes. A sweep has about `entries` terms."""

    entries = 0

    @abstractmethod
    def backup(self, values: Floats, gamma: float) -> Floats:
        """The paper's T_π: r + γ·P·values."""

    def moves(self) -> Any:
        """P as a SciPy matrix, as an array if it is small, or None if it cannot be enumerated."""
        return None


class Expectation(ABC):
    """The Bellman operators of a problem.

    Attributes:
        can_terminate: whether any state-action pair's successors weigh less than 1.
        memory: by γ, what one solver has learnt of its chains.
        relax_work: of `relax` with no sweeps, in the entries of a sweep. ∞ if there is none.
        durations: in a semi-Markov table, by entry. The operators here know nothing of them.
    """

    feasible: Bools
    can_terminate: bool
    memory: dict[float, Any]
    relax_work = np.inf
    durations: Floats | None = None

    def for_one_solver(self) -> "Expectation":
        """A copy of the operators that may cache results between one solver's calls."""
        if hasattr(self, "memory"):
            return self
        operators = copy.copy(self)
        operators.memory = {}
        return operators

    def with_rewards(self, rewards: Floats) -> "Expectation":
        """The same transitions, with these mean rewards by state and action."""
        return _WithRewards(self, rewards)

    def relax(self, values: Floats, gamma: float, sweeps: int) -> float:
        """Gauss-Seidel in place: greedy sweeps, and then `sweeps` of the greedy policy.

        That propagates values across many states at once. Returns the last sweep's change as a
        share of the first's.
        """
        raise NotImplementedError

    def enumerated(self, allowed: Bools) -> PairTable:
        """Enumerate the transitions of these feasible pairs."""
        raise NotImplementedError

    def enumerated_chain(self, policy: Ints) -> PairTable:
        return self.enumerated(
            self.feasible & (policy[:, None] == np.arange(self.feasible.shape[1]))
        )

    def typical_rewards(self) -> Floats:
        """The highest mean reward in each state, or all mean rewards if those are 0."""
        zeros = np.zeros(len(self.feasible))
        best = self.greedy_backup(zeros, 0.0)[0]
        return best if best[np.isfinite(best)].any() else self.action_values(zeros, 0.0)

    @abstractmethod
    def action_values(self, values: Floats, gamma: float) -> Floats:
        """E[r + γ·v(s′)] by state and action; −∞ where infeasible."""

    @abstractmethod
    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        """The paper's T, and the first maximiser in each state."""

    @abstractmethod
    def chain(self, policy: Ints) -> Chain: ...


class _WithRewards(Expectation):
    """Operators that have their rewards built in, plus the difference to others."""

    def __init__(self, base: Expectation, rewards: Floats) -> None:
        self._base, self.feasible, self.can_terminate = base, base.feasible, base.can_terminate
        base_rewards = base.action_values(np.zeros(len(rewards)), 0.0)
        self._more = np.where(base.feasible, rewards - base_rewards, 0)

    def enumerated(self, allowed: Bools) -> PairTable:
        table = self._base.enumerated(allowed)
        more = self._more[table.states, table.actions] * allowed[table.states, table.actions]
        return table._replace(rewards=table.rewards + more)

    def action_values(self, values: Floats, gamma: float) -> Floats:
        return self._base.action_values(values, gamma) + self._more

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        q = self.action_values(values, gamma)
        return np.where(self.feasible.any(axis=1), q.max(axis=1), 0), q.argmax(axis=1)

    def chain(self, policy: Ints) -> Chain:
        return _ChainWithRewards(
            self._base.chain(policy), self._more[np.arange(len(policy)), policy]
        )


class _ChainWithRewards(Chain):
    def __init__(self, base: Chain, more: Floats) -> None:
        self._base, self._more, self.entries = base, more, base.entries

    def backup(self, values: Floats, gamma: float) -> Floats:
        return self._base.backup(values, gamma) + self._more

    def moves(self) -> Any:
        return self._base.moves()


def change_between(before: Floats, after: Floats, can_end: bool) -> tuple[float, float, float]:
    """The least and greatest change, and the largest |value|. Termination counts as a state."""
    with np.errstate(all="ignore"):
        change = after - before
    low, high = float(change.min()), float(change.max())
    size = float(max(after.max(), -after.min()))
    return (min(low, 0.0), max(high, 0.0), size) if can_end else (low, high, size)


def total_reward(problem: Expectation, policy: Ints, steps: int, tolerance: float) -> Floats:
    """The undiscounted sum of the first `steps` rewards."""
    chain, total = problem.chain(policy), np.zeros(len(policy))
    for done in range(1, steps + 1):
        before, total = total, chain.backup(total, 1.0)
        gain = total - before
        if np.ptp(np.append(gain, 0) if problem.can_terminate else gain) <= tolerance:
            return total + (steps - done) * gain  # each later step adds the same
    return total
