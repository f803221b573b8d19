"""The next states of sampled pairs, in a form that asks for each one's value only once."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.compiler.kernels import kernel
from edp_gym.simulation.simulator import Draws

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
