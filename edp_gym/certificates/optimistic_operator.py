"""A Bellman operator that is as hopeful as the samples allow: the manual's U."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.certificates import samples as traced
from edp_gym.certificates.samples import SampleStore
from edp_gym.models.pools import COUNT, HIGHEST, LOWEST, MEAN, SCATTER, Entries
from edp_gym.operators.confidence_sequences import Spread, margins
from edp_gym.operators.matrix import MatrixExpectation


class Limits(NamedTuple):
    """What is known without samples, after rewards and values are multiplied by the side's sign.

    Attributes:
        reward, value: the highest that there can be.
        scale: of the rewards. It sets the stakes.
    """

    reward: float
    value: float
    can_end: bool
    scale: float


class ConfidenceBounds(NamedTuple):
    """By pair: a bound above the mean of some Z, its sample mean, and the stake. Z is by entry."""

    ceilings: Floats
    means: Floats
    stakes: Floats
    z: Floats


class PairSamples:
    """The entries of some pairs, on which to bet that sign·r + ahead(s′) is low."""

    def __init__(self, entries: Entries, pairs: Ints, sign: int, odds: float) -> None:
        places, self.sizes = entries.places(pairs), np.diff(entries.pointers)[pairs]
        self.owners, self.odds = np.repeat(np.arange(len(pairs)), self.sizes), odds
        self._starts = (np.cumsum(self.sizes) - self.sizes)[self.sizes > 0]
        rows, self.following = entries.statistics.take(places, axis=0), entries.following[places]
        self.counts = self.by_pair(rows[:, COUNT])
        self.shares, self.rewards = rows[:, COUNT] / self.counts[self.owners], sign * rows[:, MEAN]
        self._highest = sign * rows[:, HIGHEST if sign > 0 else LOWEST]
        self._within = sign**2 * self.by_pair(rows[:, SCATTER]) / np.maximum(self.counts, 1)

    def by_pair(self, column: Floats, join: np.ufunc = np.add) -> Floats:
        out = np.zeros(len(self.sizes))
        if len(column):
            out[self.sizes > 0] = join.reduceat(column, self._starts)
        return out

    def bet(self, ahead: Floats, tops: Any, scale: float) -> ConfidenceBounds:
        """No Z can be above `tops`."""
        future = np.append(ahead, 0)[self.following]
        z = self.rewards + future
        means = self.by_pair(self.shares * z)
        variance = self._within + self.by_pair(self.shares * (z - means[self.owners]) ** 2)
        seen = np.maximum(self.by_pair(self._highest + future, np.maximum) - means, 0)
        above, stakes = margins(Spread(self.counts, variance, seen, tops - means), self.odds, scale)
        return ConfidenceBounds(np.minimum(means + above, tops), means, stakes, z)

    def tilted(self, bets: ConfidenceBounds, chosen: Bools, n_states: int) -> tuple[Any, Floats]:
        """How the chosen ceilings depend on the states seen, and what is left for the best one."""
        from scipy import sparse

        leads = np.repeat(bets.stakes, self.sizes) * (bets.ceilings[self.owners] - bets.z)
        weights = self.shares * (chosen & (bets.stakes > 0))[self.owners]
        weights /= np.maximum(1 + leads, 1e-3)
        total = self.by_pair(weights)
        weights *= (self.following >= 0) / np.maximum(total, 1)[self.owners]
        parts = weights, np.maximum(self.following, 0), np.append(0, np.cumsum(self.sizes))
        return sparse.csr_array(parts, (len(chosen), n_states)), np.maximum(1 - total, 0) * chosen


class Backup(NamedTuple):
    """U(values) as (S, A), with the sample means. Both are −∞ for the pairs that are left out."""

    values: Floats
    ceilings: Floats
    means: Floats
    plain: ConfidenceBounds
    split: ConfidenceBounds

    @property
    def best(self) -> Floats:
        """0 for a state that is not in use."""
        best = self.ceilings.max(axis=1)
        return np.where(np.isneginf(best), 0, best)


class OptimisticOperator:
    """With `sign` 1 it is for v*. With −1 it is for minus the value of the policy that was fixed.

    Each pair has the lower of two ceilings. The *plain* one is a bet on r + γ·v(s′). The *split*
    one adds a bet on r + γ·reference(s′), which gains from the draws' order, to one on the rest.

    Args:
        allowed: the pairs to back up.
        odds: against a false ceiling in any one state.
    """

    def __init__(
        self, store: SampleStore, sign: int, allowed: Bools, limits: Limits, odds: float
    ) -> None:
        self.allowed, self.limits, self.gamma = allowed, limits, store.gamma
        self.in_use, self._pairs = allowed.any(axis=1), np.flatnonzero(allowed)
        # There are three bets. Those on held-out draws share theirs among the trials.
        again = 3 * odds * max(store.trials * (store.trials + 1), 1)
        pool, first = (store.pool, 3 * odds) if sign > 0 else (store.held_out, again)
        self._plain = PairSamples(pool.entries, self._pairs, sign, first)
        self._rest = PairSamples(store.held_out.entries, self._pairs, 0, again)
        self._reward = np.full(len(self._pairs), limits.reward)
        if store.model.fixed_rewards:
            paid = self._plain.by_pair(self._plain.rewards, np.maximum)
            self._reward = np.where(self._plain.counts > 0, paid, self._reward)
        self._reference = sign * store.reference
        self._steady = self._bet_in_order(store.trace[:, self._pairs], sign)

    def _highest(self, values: Floats) -> float:
        return float(values[self.in_use].max(initial=0 if self.limits.can_end else -np.inf))

    def _bet_in_order(self, trace: Floats, sign: int) -> tuple[Floats, Floats]:
        """The ceilings and means of r + γ·reference(s′). Each draw's centre is the one before."""
        counts, origins = self._rest.counts, sign * trace[traced.ORIGIN]
        lowest = origins + sign * trace[traced.LOWEST if sign > 0 else traced.HIGHEST]
        room = self._reward + self.gamma * self._highest(self._reference) - lowest
        total, squares = trace[[traced.TOTAL, traced.SQUARES]] / np.maximum(counts, 1)
        spread, means = Spread(counts, squares, trace[traced.LEAP], room), origins + sign * total
        return means + margins(spread, self._rest.odds, self.limits.scale)[0], means

    def __call__(self, values: Floats) -> Backup:
        gamma, scale, rest = self.gamma, self.limits.scale, values - self._reference
        tops = self._reward + gamma * self._highest(values)
        plain = self._plain.bet(gamma * values, tops, scale)
        split = self._rest.bet(gamma * rest, gamma * self._highest(rest), scale)
        ceilings, means = np.full((2, *self.allowed.shape), -np.inf)
        summed = self._steady[0] + split.ceilings
        ceilings.flat[self._pairs] = np.minimum(plain.ceilings, summed)
        means.flat[self._pairs] = np.where(
            plain.ceilings <= summed, plain.means, self._steady[1] + split.means
        )
        return Backup(values, ceilings, means, plain, split)

    def tangent(self, at: Backup, targets: Floats, plainly: Bools) -> MatrixExpectation:
        """A problem whose backup of `at.values` is `targets`, and which is like U near there.

        It only guides the search for values, so no bound rests on it. The pairs `plainly` get their
        samples' transitions, and pay 0.
        """
        from scipy import sparse

        count, n_states, values = len(self._pairs), len(at.values), at.values
        sure = plainly.flat[self._pairs]
        by_plain = (at.ceilings.flat[self._pairs] == at.plain.ceilings) & ~sure
        level = at.plain._replace(stakes=np.where(sure, 1e-300, at.plain.stakes))
        moves = sparse.csr_array((count, n_states))
        for draws, bets, chosen, ahead in (
            (self._plain, level, by_plain | sure, values),
            (self._rest, at.split, ~by_plain & ~sure, values - self._reference),
        ):
            seen, unseen = draws.tilted(bets, chosen, n_states)
            best = int(np.where(self.in_use, ahead, -np.inf).argmax())
            unseen *= ~sure & (ahead[best] == self._highest(ahead))
            jumps = unseen, np.full(count, best), np.arange(count + 1)
            moves = moves + seen + sparse.csr_array(jumps, moves.shape)
        rewards, sizes = np.zeros(self.allowed.size), np.zeros(self.allowed.size, np.int64)
        rewards[self._pairs] = ~sure * (targets.flat[self._pairs] - self.gamma * (moves @ values))
        sizes[self._pairs] = np.diff(moves.indptr)
        ends = bool((moves.sum(axis=1) < 1 - 1e-13).any())
        pointers = np.append(0, np.cumsum(sizes))
        return MatrixExpectation(pointers, moves.indices, moves.data, rewards, self.allowed, ends)
