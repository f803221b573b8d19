"""Where some pairs lead, in a form that asks for each next state's value only once."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from edp_gym.aliases import Array, Bools, Floats, Ints
from edp_gym.compiler.kernels import kernel
from edp_gym.compiler.threads import mapped

_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Moves(NamedTuple):
    """For each pair and each of its noise points: the next row, the reward, and the ending."""

    following: Floats
    rewards: Floats
    terminated: Bools


class Outlook(NamedTuple):
    """By pair: its mean reward, and its share of draws that lead to each of `following`."""

    rewards: Floats
    shares: Any
    following: Floats

    @classmethod
    def of(cls, moves: Moves) -> Self:
        pairs, n = moves.rewards.shape
        rows = moves.following.reshape(pairs * n, -1)
        firsts, places = distinct(rows, moves.terminated.ravel())
        ends = np.append(0, np.cumsum(n - moves.terminated.sum(axis=1)))
        entries = np.full(ends[-1], 1 / n), places[places >= 0], ends
        shares = scipy.sparse.csr_array(entries, (pairs, len(firsts)))
        return cls(moves.rewards.mean(axis=1), shares, rows[firsts])

    def only(self, pairs: Bools) -> "Outlook":
        shares = self.shares[pairs]
        reached, places = np.unique(shares.indices, return_inverse=True)
        entries = shares.data, places, shares.indptr
        shares = scipy.sparse.csr_array(entries, (shares.shape[0], len(reached)))
        return Outlook(self.rewards[pairs], shares, self.following[reached])

    def backup(self, values: Callable[[Floats], Floats], gamma: float) -> Floats:
        """The empirical action values."""
        if not len(self.following):
            return self.rewards
        return np.asarray(self.rewards + gamma * (self.shares @ values(self.following)))


class Sample(NamedTuple):
    """States, which actions each allows, and the outlooks of those pairs, in order."""

    rows: Floats
    allowed: Bools
    outlooks: list[Outlook]

    @property
    def reward_range(self) -> tuple[float, float]:
        rewards = np.concatenate([part.rewards for part in self.outlooks])
        return float(rewards.min()), float(rewards.max())

    def backup(self, values: Callable[[Floats], Floats], gamma: float) -> Floats:
        """By state and action, with −∞ where that is infeasible."""
        q = np.full(self.allowed.shape, -np.inf)
        q[self.allowed] = np.concatenate(
            mapped(lambda part: part.backup(values, gamma), self.outlooks)
        )
        return q

    def of(self, actions: Ints) -> list[Outlook]:
        """The outlooks of one action in each state."""
        taken = (actions[:, None] == np.arange(self.allowed.shape[1]))[self.allowed]
        cuts = np.cumsum([len(part.rewards) for part in self.outlooks])[:-1]
        return list(map(Outlook.only, self.outlooks, np.split(taken, cuts)))


def links(rows: Floats, own: list[Outlook]) -> Any:
    """A sparse matrix: the share of each row's draws that lead to each of the same rows."""
    everything = np.concatenate([rows, *(part.following for part in own)])
    firsts, places = distinct(everything, np.zeros(len(everything), bool))
    twins = firsts[places[len(rows) :]]
    inside = np.flatnonzero(twins < len(rows))
    same = scipy.sparse.csr_array(
        (np.ones(len(inside)), (inside, twins[inside])), (len(twins), len(rows))
    )
    return scipy.sparse.block_diag([part.shares for part in own], format="csr") @ same


def with_clock(rows: Array, t: Any, horizon: int | None) -> Floats:
    """Under a horizon the time is part of the state, as its last column."""
    if horizon:
        return np.column_stack([rows, np.broadcast_to(t, len(rows))]).astype(float)
    return np.asarray(rows, float)


def distinct(rows: Floats, skipped: Bools) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and each row's place among those, or −1 if skipped."""
    bits = np.ascontiguousarray(rows).view(np.uint64)
    slots = np.full(1 << (2 * len(rows)).bit_length(), -1, np.int32)
    firsts, places = np.empty(len(rows), np.int64), np.full(len(rows), -1)
    return firsts[: _hash(bits, np.ascontiguousarray(skipped), slots, firsts, places)], places


@kernel
def _hash(bits: Array, skipped: Bools, slots: Array, firsts: Ints, places: Ints) -> int:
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
