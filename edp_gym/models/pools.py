"""Keeps samples: as the transitions seen or, for a compiled step function, as weighted noise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.criteria.exact_scores import optimum
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.bellman.operators.sampled import Transitions
from edp_gym.models.model import TERMINATED, Model
from edp_gym.models.noise import Noise, merge
from edp_gym.models.step_model import StepModel
from edp_gym.models.weighted_noise import expectation_under
from edp_gym.runtime.compiler.kernels import kernel

# The columns of an entry's statistics. SCATTER is the sum of squared deviations from the mean.
COUNT, MEAN, SCATTER, LOWEST, HIGHEST = range(5)


class Entries(NamedTuple):
    """Samples, with an entry for each distinct (state, action, next state), and reward statistics.

    The entries of the pair state · A + action are `pointers[pair]` to `pointers[pair + 1]`.
    """

    pointers: Ints
    following: NDArray
    statistics: Floats

    def places(self, pairs: Ints) -> Ints:
        """The indices of these pairs' entries, one pair after another."""
        return _runs(self.pointers[pairs], np.diff(self.pointers)[pairs])


def _runs(starts: Ints, lengths: Ints) -> Ints:
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


class Pool(ABC):
    """The samples of every state-action pair so far, which define an empirical model."""

    model: Model

    @abstractmethod
    def add(self, noise: Noise) -> None:
        """Take in what every feasible pair does under this noise."""

    @abstractmethod
    def expectation(self) -> Expectation:
        """The empirical model."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """The attributes that hold the samples."""

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        vars(self).update(progress)

    def solve(self, criterion: Criterion, guess: Floats) -> Solution:
        """The empirical model's optimum, to a millionth of its size."""
        problem = self.expectation()
        backed_up, _ = problem.greedy_backup(guess, criterion.gamma)
        tolerance = 1e-6 * criterion.size(guess, backed_up)
        if problem.durations is None:
            solution = criterion.optimise(problem, tolerance, backed_up)
        else:
            solution = optimum(criterion, problem, self.model.start, tolerance, guess)
        first = self.model.feasible.argmax(axis=1)  # a state met only just now has no samples yet
        return solution._replace(
            policy=np.where(problem.feasible.any(axis=1), solution.policy, first)
        )


def pool_for(model: Model, gamma: float) -> Pool:
    """The pool that suits a model: noise if that repeats and the step is cheap to run again."""
    if model.semi_markov:
        return SemiMarkovPool(model, gamma)
    if (
        isinstance(model, StepModel)
        and model.distribution.support_size < math.inf
        and model.compiled
    ):
        return NoisePool(model)
    return TransitionPool(model)


class NoisePool(Pool):
    """Keeps the distinct noise points and their counts."""

    model: StepModel

    def __init__(self, model: StepModel) -> None:
        self.model = model
        self.points, self.counts = np.zeros((0, model.distribution.width)), np.zeros(0)

    def add(self, noise: Noise) -> None:
        counts = np.append(self.counts, np.rint(noise.weights * noise.draws))
        self.points, self.counts = merge(np.vstack([self.points, noise.points]), counts)

    def expectation(self) -> Expectation:
        draws = int(self.counts.sum())
        return expectation_under(self.model, Noise(self.points, self.counts / draws, draws))

    def state_dict(self) -> dict[str, Any]:
        return {"points": self.points, "counts": self.counts}


class TransitionPool(Pool):
    """Keeps the distinct transitions, as `Entries`."""

    def __init__(self, model: Model) -> None:
        self.model, self.pointers = model, np.zeros(model.feasible.size + 1, np.int64)
        self.following, self.statistics = np.zeros(0, np.int32), np.zeros((0, 5))

    @property
    def entries(self) -> Entries:
        return Entries(self.pointers, self.following, self.statistics)

    def add(self, noise: Noise) -> None:
        self.add_groups([(np.flatnonzero(self.model.feasible), noise)])

    def add_groups(
        self,
        groups: Sequence[tuple[Ints, Noise]],
        also: "TransitionPool | None" = None,
        watch: Callable[[Ints, Transitions, Floats], None] | None = None,
    ) -> None:
        """Simulate each group of pairs under its own noise. No pair is in two groups.

        The pool `also` gets the same. `watch` sees each batch, and the count of each noise point.
        """
        parts: dict[TransitionPool, list[Any]] = {pool: [] for pool in (self, also) if pool}
        size, slots = len(self.following), np.full(self.model.n_states + 1, -1)
        for pairs, noise in groups:
            counts = np.rint(noise.weights * noise.draws)
            for batch, drawn in self.model.batches(noise, pairs):
                for pool, part in parts.items():
                    kept = pool._as_kept(batch, drawn, noise)
                    part.append((batch, *_update(pool.entries, batch, kept, counts, slots)))
                if watch:
                    watch(batch, drawn, counts)
                replaced = self.pointers[batch + 1] - self.pointers[batch]
                size += int(parts[self][-1][1].sum() - replaced.sum())
                validation.require_memory(
                    200 * size * len(parts), f"Keeping {size:,} distinct transitions", "Use EVI."
                )
        for pool, part in parts.items():
            pool._replace(*(np.concatenate(column) for column in zip(*part, strict=True)))

    def _as_kept(self, pairs: Ints, drawn: Transitions, noise: Noise) -> Transitions:
        return drawn

    def _replace(self, pairs: Ints, lengths: Ints, following: Any, statistics: Floats) -> None:
        starts, sizes = self.pointers[:-1].copy(), np.diff(self.pointers)
        starts[pairs], sizes[pairs] = len(self.following) + np.cumsum(lengths) - lengths, lengths
        places = _runs(starts, sizes)
        self.pointers, self.following, self.statistics = (
            np.append(0, np.cumsum(sizes)),
            np.concatenate([self.following, following])[places],
            np.concatenate([self.statistics, statistics]).take(places, axis=0),
        )

    def owners(self) -> Ints:
        """The pair of each entry."""
        return np.repeat(np.arange(len(self.pointers) - 1), np.diff(self.pointers))

    def counts(self) -> NDArray:
        """The samples of each pair, as (S, A)."""
        counts = np.bincount(self.owners(), self.statistics[:, COUNT], self.model.feasible.size)
        return counts.reshape(self.model.feasible.shape)

    def expectation(self) -> MatrixExpectation:
        owners, counts, terminated = self.owners(), self.counts(), self.following == TERMINATED
        shares = self.statistics[:, COUNT] / counts.ravel()[owners]
        rewards: NDArray = np.bincount(owners, shares * self.statistics[:, MEAN], counts.size)
        return MatrixExpectation(
            self.pointers,
            np.maximum(self.following, 0),
            shares * ~terminated,
            rewards,
            counts > 0,
            bool(terminated.any()),
        )

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("pointers", "following", "statistics")}


class SemiMarkovPool(TransitionPool):
    """Also keeps, for each entry, the one duration that has the same effect as those drawn."""

    def __init__(self, model: Model, gamma: float) -> None:
        super().__init__(model)
        self.gamma, self._times = gamma, _DurationPool(model)
        self._times.rate = np.log(gamma)

    def add(self, noise: Noise) -> None:
        self.add_groups([(np.flatnonzero(self.model.feasible), noise)], also=self._times)

    def expectation(self) -> MatrixExpectation:
        table, means, rate = (
            super().expectation(),
            self._times.statistics[:, MEAN],
            self._times.rate,
        )
        table.durations = np.log1p(np.maximum(rate * means, 1e-16 - 1)) / rate if rate else means
        return table

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"durations": self._times.state_dict()}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        self._times.load_state_dict(progress["durations"])
        super().load_state_dict({name: progress[name] for name in super().state_dict()})


class _DurationPool(TransitionPool):
    """Its "rewards" are the discounted lengths of the steps, at a `rate` of log γ."""

    rate = 0.0

    def _as_kept(self, pairs: Ints, drawn: Transitions, noise: Noise) -> Transitions:
        times = self.model.durations(*np.divmod(pairs, self.model.n_actions), noise)
        return drawn._replace(
            rewards=np.expm1(self.rate * times) / self.rate if self.rate else times
        )


@kernel
def _update(
    entries: Entries, pairs: Ints, drawn: Transitions, counts: Floats, slots: Ints
) -> tuple[Ints, Any, Floats]:
    """The entries of `pairs` with the new samples in them. `slots` is all −1, before and after."""
    (pointers, old_following, old), (reached, rewards, terminated) = entries, drawn
    room = len(pairs) * min(len(counts), len(slots))
    for pair in pairs:
        room += pointers[pair + 1] - pointers[pair]
    following, new = np.empty(room, np.int32), np.empty((room, 5))
    lengths, size = np.empty(len(pairs), np.int64), 0
    for k in range(len(pairs)):
        first = size
        for j in range(pointers[pairs[k]], pointers[pairs[k] + 1]):
            following[size], slots[old_following[j]] = old_following[j], size
            for column in range(5):
                new[size, column] = old[j, column]
            size += 1
        for i in range(len(counts)):
            state, reward = TERMINATED if terminated[k, i] else reached[k, i], rewards[k, i]
            if slots[state] < 0:
                following[size], slots[state] = state, size
                new[size, COUNT] = new[size, SCATTER] = 0
                new[size, MEAN] = new[size, LOWEST] = new[size, HIGHEST] = reward
                size += 1
            j = slots[state]
            new[j, COUNT] += counts[i]
            step = reward - new[j, MEAN]
            if step != 0:  # Welford's update, which loses no digits
                new[j, MEAN] += step * counts[i] / new[j, COUNT]
                new[j, SCATTER] += step * counts[i] * (reward - new[j, MEAN])
                new[j, LOWEST] = min(new[j, LOWEST], reward)
                new[j, HIGHEST] = max(new[j, HIGHEST], reward)
        for j in range(first, size):
            slots[following[j]] = -1
        lengths[k] = size - first
    return lengths, following[:size].copy(), new[:size].copy()
