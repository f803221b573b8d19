"""Sampled backups at any states: each state-action pair branches over shared noise."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.models.simulation.simulator import (
    BatchSimulator,
    Draws,
    Episode,
    Restart,
    States,
    StepResult,
)
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.runtime.compiler.kernels import kernel
from edp_gym.runtime.threads import parallel_map

# From rows, which end with the time under a horizon, to values. Threads may share it.
ValueFunction = Callable[[Floats], Floats]
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Successors(NamedTuple):
    """By pair: its mean reward, and its share of draws that lead to each of `following`.

    If steps have durations, each share has the discount that goes beyond one factor of γ.
    """

    rewards: Floats
    shares: Any
    following: Floats
    durations: Floats

    @classmethod
    def of(cls, draws: Draws, gamma: float = 1.0) -> Self:
        pairs, n = draws.rewards.shape
        rows = draws.following.reshape(pairs * n, -1)
        firsts, places = distinct(rows, draws.terminated.ravel())
        ends = np.append(0, np.cumsum(n - draws.terminated.sum(axis=1)))
        weights, durations = np.full(ends[-1], 1 / n), np.ones(pairs)
        if np.ndim(draws.durations):
            weights *= gamma ** (draws.durations[~draws.terminated] - 1)
            durations = draws.durations.mean(axis=1)
        entries = weights, places[places >= 0], ends
        shares = scipy.sparse.csr_array(entries, (pairs, len(firsts)))
        return cls(draws.rewards.mean(axis=1), shares, rows[firsts], durations)

    def only(self, pairs: Bools) -> "Successors":
        shares = self.shares[pairs]
        reached, places = np.unique(shares.indices, return_inverse=True)
        entries = shares.data, places, shares.indptr
        shares = scipy.sparse.csr_array(entries, (shares.shape[0], len(reached)))
        return Successors(
            self.rewards[pairs], shares, self.following[reached], self.durations[pairs]
        )

    def backup(self, values: ValueFunction, gamma: float) -> Floats:
        """The empirical action values."""
        if not len(self.following):
            return self.rewards
        return np.asarray(self.rewards + gamma * (self.shares @ values(self.following)))


def distinct(rows: Floats, skipped: Bools) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's place among those, or −1 if skipped."""
    bits = np.ascontiguousarray(rows).view(np.uint64)
    slots = np.full(1 << (2 * len(rows)).bit_length(), -1, np.int32)
    firsts, places = np.empty(len(rows), np.int64), np.full(len(rows), -1)
    return firsts[: _hash(bits, np.ascontiguousarray(skipped), slots, firsts, places)], places


@kernel
def _hash(bits: NDArray, skipped: Bools, slots: NDArray, firsts: Ints, places: Ints) -> int:
    count = 0
    for k in range(len(bits)):
        if skipped[k]:
            continue
        code = np.uint64(0)
        for j in range(bits.shape[1]):
            code = (code ^ bits[k, j]) * _MIXER
            code ^= code >> np.uint64(32)
        slot = np.int64(code * _MIXER >> np.uint64(33))
        while places[k] < 0:
            slot = (slot + 1) & (len(slots) - 1)
            if slots[slot] < 0:
                slots[slot], firsts[count] = count, k
                count += 1
            same, other = True, firsts[slots[slot]]
            for j in range(bits.shape[1]):
                same &= bits[other, j] == bits[k, j]
            places[k] = slots[slot] if same else -1
    return count


_Result = TypeVar("_Result")
# Transitions in one piece of work. More would no longer stay in the processor's cache.
PIECE = 2**14


class Pairs(NamedTuple):
    """State-action pairs. Those of one group share their noise, and `groups` never falls."""

    states: States
    actions: Floats
    groups: Ints


class Branching:
    """A simulator under a criterion. Under a horizon, rows end with the time, and it terminates."""

    def __init__(self, simulator: BatchSimulator, criterion: Criterion) -> None:
        self.simulator, self.criterion = simulator, criterion

    def untimed(self, states: States) -> States:
        return states.with_rows(self.criterion.split_time(states.rows)[0])

    @property
    def steps(self) -> int:
        return steps_of(self.simulator, self.criterion)

    def _later(self, before: Floats, draws: Draws) -> Draws:
        """Draws from these rows, with the time, and with any final reward at the horizon."""
        following, rewards, terminated, durations = draws
        durations = durations if self.simulator.semi_markov else 1.0
        if not self.criterion.horizon:
            return Draws(following, rewards, terminated, durations)
        times = before[:, -1].reshape(-1, *[1] * (terminated.ndim - 1)) + 1
        ending = (times == self.criterion.horizon) & ~terminated
        if ending.any() and (final := self.simulator.final_rewards(following[ending])) is not None:
            rewards[ending] += self.criterion.gamma * final
        return Draws(self.criterion.with_time(following, times), rewards, terminated | ending)

    def start(self, count: int, rng: np.random.Generator) -> States:
        states = self.simulator.start(count, rng)
        return states.with_rows(self.criterion.with_time(states.rows, 0))

    def choices(self, states: States, actions: Numbering) -> Bools:
        return self.simulator.choices(self.untimed(states), actions)

    def masks(self, rows: Floats, actions: Numbering) -> Bools:
        return self.choices(States(rows), actions)

    def box(self, rows: Floats) -> tuple[Floats, Floats]:
        return self.simulator.box(self.untimed(States(rows)))

    def projected(self, rows: Floats, proposals: Floats, low: Floats, high: Floats) -> Floats:
        return self.simulator.projected(self.untimed(States(rows)), proposals, low, high)

    def restarter(self, count: int, rng: np.random.Generator) -> Restart:
        restart = self.simulator.restarter(count, rng)

        def timed(states: States, which: Bools, luck: Floats) -> States:
            times = self.criterion.split_time(states.rows)[1] * ~which
            fresh = restart(self.untimed(states), which, luck)
            return fresh.with_rows(self.criterion.with_time(fresh.rows, times))

        return timed

    def revisit(self, rows: Floats, episodes: list[Episode] | None, places: Ints) -> States:
        untimed, times = self.criterion.split_time(rows)
        states = self.simulator.revisit(untimed, episodes, places)
        return states.with_rows(self.criterion.with_time(states.rows, times))

    def advance(self, pairs: Pairs, rng: np.random.Generator, n_groups: int = 0) -> StepResult:
        """One step from each pair. Noise is drawn for `n_groups`, or else up to the last group."""
        states, actions, groups = pairs
        uniforms = rng.random((n_groups or groups[-1] + 1, 1, self.simulator.dimension))[groups]
        step = self.simulator.advance(self.untimed(states), actions, uniforms)
        draws = Draws(step.states.rows, step.rewards, step.terminated, step.durations)
        rows, rewards, terminated, durations = self._later(states.rows, draws)
        truncated = step.truncated & ~terminated
        return StepResult(step.states.with_rows(rows), rewards, terminated, truncated, durations)

    def map_draws(
        self, pairs: Pairs, n: int, rng: np.random.Generator, use: Callable[[Draws], _Result]
    ) -> list[_Result]:
        """Draw each pair n times, and `use` the draws a piece at a time.

        A group's noise is Sobol's points under a random shift, with their antithetic points. Each
        is uniform, so means are unbiased.
        """
        states, actions, groups = pairs
        net = _sobol(self.simulator.dimension, -(-n // 2))
        groups = np.cumsum(np.diff(groups, prepend=groups[0]) > 0)
        shifts, size = rng.random((groups[-1] + 1, 1, net.shape[1])), max(PIECE // n, 1)

        def piece(first: int) -> _Result:
            piece_groups, part = groups[first : first + size], slice(first, first + size)
            u = (net + shifts[piece_groups[0] : piece_groups[-1] + 1]) % 1
            u = np.concatenate([u, np.nextafter(1, 0) - u], axis=1)[:, :n]
            draws = self.simulator.step(
                self.untimed(states[part]), actions[part], u, piece_groups - piece_groups[0]
            )
            return use(self._later(states.rows[part], draws))

        firsts = range(0, len(states), size)
        # A step that runs in Python may not be safe in threads, and would gain nothing.
        return parallel_map(piece, firsts) if self.simulator.compiled else list(map(piece, firsts))

    def backup(
        self, pairs: Pairs, n: int, rng: np.random.Generator, values: ValueFunction, gamma: float
    ) -> Floats:
        """The empirical action value of each pair."""
        return np.concatenate(
            self.map_draws(
                pairs, n, rng, lambda draws: Successors.of(draws, gamma).backup(values, gamma)
            )
        )


def steps_of(simulator: BatchSimulator, criterion: Criterion) -> int:
    """About how many steps an episode takes to tell its score. A discount counts time."""
    unit = simulator.typical_duration if criterion.is_discounted else 1
    return max(round(criterion.steps() / unit), 1)


@functools.cache
def _sobol(dimension: int, count: int) -> Floats:
    if dimension <= 2:  # a lattice is as even, and spares a slow import
        lattice = np.outer(np.arange(count), [1 / count, (5**0.5 - 1) / 2]) % 1
        return np.asarray(lattice[:, :dimension], float)
    from scipy.stats import qmc

    points: Floats = qmc.Sobol(dimension, scramble=False).random_base2((count - 1).bit_length())
    return points[:count]
