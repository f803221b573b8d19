"""The optimistic Bellman operator U of docs/proofs.md, built from upper confidence bounds."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.operators.confidence_sequences import Spread, margins
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.evaluation.certificates import samples as traced
from edp_gym.evaluation.certificates.samples import SampleStore
from edp_gym.models.pools import COUNT, HIGHEST, LOWEST, MEAN, SCATTER, Entries


class Limits(NamedTuple):
    """What is known without samples, after rewards and values are multiplied by the side's sign.

    Attributes:
        reward, value: the highest that there can be.
        scale: of the rewards. It sets the betting fractions λ.
    """

    reward: float
    value: float
    can_terminate: bool
    scale: float


class ConfidenceBounds(NamedTuple):
    """By state-action pair: an upper confidence bound on E[Z], the sample mean and λ.

    `z` has the values of Z, by entry.
    """

    ucbs: Floats
    means: Floats
    lambdas: Floats
    z: Floats


class PairSamples:
    """The samples of some pairs, from which to bound the mean of sign·r + ahead(s′)."""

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

    def upper_bounds(self, ahead: Floats, tops: Any, scale: float) -> ConfidenceBounds:
        """Upper confidence bounds from the betting martingale. No Z can be above `tops`."""
        future = np.append(ahead, 0)[self.following]
        z = self.rewards + future
        means = self.by_pair(self.shares * z)
        variance = self._within + self.by_pair(self.shares * (z - means[self.owners]) ** 2)
        seen = np.maximum(self.by_pair(self._highest + future, np.maximum) - means, 0)
        above, lambdas = margins(
            Spread(self.counts, variance, seen, tops - means), self.odds, scale
        )
        return ConfidenceBounds(np.minimum(means + above, tops), means, lambdas, z)

    def tilted(self, bounds: ConfidenceBounds, chosen: Bools, n_states: int) -> tuple[Any, Floats]:
        """The chosen bounds' gradients in the states seen, and the mass left for the best one."""
        from scipy import sparse

        leads = np.repeat(bounds.lambdas, self.sizes) * (bounds.ucbs[self.owners] - bounds.z)
        weights = self.shares * (chosen & (bounds.lambdas > 0))[self.owners]
        weights /= np.maximum(1 + leads, 1e-3)
        total = self.by_pair(weights)
        weights *= (self.following >= 0) / np.maximum(total, 1)[self.owners]
        parts = weights, np.maximum(self.following, 0), np.append(0, np.cumsum(self.sizes))
        return sparse.csr_array(parts, (len(chosen), n_states)), np.maximum(1 - total, 0) * chosen


class Backup(NamedTuple):
    """U(values) as (S, A), with the sample means. Both are −∞ for the pairs that are left out."""

    values: Floats
    ucbs: Floats
    means: Floats
    plain: ConfidenceBounds
    split: ConfidenceBounds

    @property
    def best(self) -> Floats:
        """0 for a state that is not in use."""
        best = self.ucbs.max(axis=1)
        return np.where(np.isneginf(best), 0, best)


class OptimisticOperator:
    """U, which bounds v* if `sign` is 1, and minus the fixed policy's value if it is −1.

    Each pair has the lower of two upper confidence bounds. The *plain* one is on r + γ·v(s′). The
    *split* one adds a bound on r + γ·reference(s′), which gains from the draws' order, to a bound
    on the rest.

    Args:
        allowed: the pairs to back up.
        odds: 1 over the probability of a false bound in any one state.
    """

    def __init__(
        self, store: SampleStore, sign: int, allowed: Bools, limits: Limits, odds: float
    ) -> None:
        self.allowed, self.limits, self.gamma, self.sign = allowed, limits, store.gamma, sign
        self.in_use, self._pairs = allowed.any(axis=1), np.flatnonzero(allowed)
        # A union over three confidence sequences, and for held-out draws over the epochs too.
        held_out_odds = 3 * odds * max(store.trials * (store.trials + 1), 1)
        pool, pool_odds = (store.pool, 3 * odds) if sign > 0 else (store.held_out, held_out_odds)
        self._plain = PairSamples(pool.entries, self._pairs, sign, pool_odds)
        self._rest = PairSamples(store.held_out.entries, self._pairs, 0, held_out_odds)
        self._reward = np.full(len(self._pairs), limits.reward)
        if store.model.fixed_rewards:
            paid = self._plain.by_pair(self._plain.rewards, np.maximum)
            self._reward = np.where(self._plain.counts > 0, paid, self._reward)
        self._reference = sign * store.reference
        self._reference_bounds = self._ordered_bounds(store.trace[:, self._pairs], sign)

    def _highest(self, values: Floats) -> float:
        return float(values[self.in_use].max(initial=0 if self.limits.can_terminate else -np.inf))

    def _ordered_bounds(self, trace: Floats, sign: int) -> tuple[Floats, Floats]:
        """The bounds and means of r + γ·reference(s′). Each draw is centred on the one before."""
        counts, origins = self._rest.counts, sign * trace[traced.ORIGIN]
        lowest = origins + sign * trace[traced.LOWEST if sign > 0 else traced.HIGHEST]
        room = self._reward + self.gamma * self._highest(self._reference) - lowest
        total, squares = trace[[traced.TOTAL, traced.SQUARES]] / np.maximum(counts, 1)
        spread, means = (
            Spread(counts, squares, trace[traced.MAX_CHANGE], room),
            origins + sign * total,
        )
        return means + margins(spread, self._rest.odds, self.limits.scale)[0], means

    def __call__(self, values: Floats) -> Backup:
        gamma, scale, offsets = self.gamma, self.limits.scale, values - self._reference
        tops = self._reward + gamma * self._highest(values)
        plain = self._plain.upper_bounds(gamma * values, tops, scale)
        split = self._rest.upper_bounds(gamma * offsets, gamma * self._highest(offsets), scale)
        ucbs, means = np.full((2, *self.allowed.shape), -np.inf)
        summed = self._reference_bounds[0] + split.ucbs
        ucbs.flat[self._pairs] = np.minimum(plain.ucbs, summed)
        means.flat[self._pairs] = np.where(
            plain.ucbs <= summed, plain.means, self._reference_bounds[1] + split.means
        )
        return Backup(values, ucbs, means, plain, split)

    def linearisation(self, at: Backup, targets: Floats, trusted: Bools) -> MatrixExpectation:
        """Linearise U at `at.values`: an MDP whose backup of those values is `targets`.

        It only guides the search for values, so no bound rests on it. The `trusted` pairs get their
        empirical transitions, and pay 0.
        """
        from scipy import sparse

        count, n_states, values = len(self._pairs), len(at.values), at.values
        sure = trusted.flat[self._pairs]
        by_plain = (at.ucbs.flat[self._pairs] == at.plain.ucbs) & ~sure
        level = at.plain._replace(lambdas=np.where(sure, 1e-300, at.plain.lambdas))
        moves = sparse.csr_array((count, n_states))
        for draws, bounds, chosen, ahead in (
            (self._plain, level, by_plain | sure, values),
            (self._rest, at.split, ~by_plain & ~sure, values - self._reference),
        ):
            seen, unseen = draws.tilted(bounds, chosen, n_states)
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
