"""Bounds on the score from the optimistic Bellman operator U, under each criterion.

A search finds values u with U(u) ≈ u. It may go wrong in any way: one last backup proves the bound.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.criteria.average import Average
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.criteria.total import Total
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.errors import InfiniteTotalError
from edp_gym.evaluation.certificates.optimistic_operator import Backup, Limits, OptimisticOperator

# The search aims this share of each margin higher, so that it need not converge to pass the test.
# More slack needs fewer Newton steps, but loosens the bound.
_SLACK, _NEWTON_STEPS, _ROUNDING = 0.03, 8, 1e-14


class Side(NamedTuple):
    """One side of a certificate, with rewards and values multiplied by its sign.

    Attributes:
        estimate: the solution of `samples`, the empirical model.
        policy: the one to bound, or None for the best.
        trusted: the state-action pairs that are assumed to form zero-reward end components.
    """

    backup: OptimisticOperator
    estimate: Solution
    samples: Expectation
    policy: Ints | None
    trusted: Bools


class Bound(NamedTuple):
    """A bound by state, and by pair what keeps it from being lower.

    Attributes:
        played: how often the optimistic policy takes each action.
        excess: how far each upper confidence bound, with slack, is above its state's best mean.
    """

    scores: Floats
    played: Floats
    excess: Floats

    @classmethod
    def of(cls, scores: Floats, last: Backup, policy: Ints, trusted: Bools) -> "Bound":
        played = np.zeros(last.ucbs.shape)
        played[np.arange(len(played)), policy] = 1
        means = np.where(trusted, -np.inf, last.means)
        floor = np.nan_to_num(means.max(axis=1, keepdims=True), neginf=0)
        return cls(scores, played, np.maximum(targets_of(last) - floor, 0) * ~trusted)


class ErrorBound(ABC):
    def __init__(self, criterion: Any) -> None:
        self.criterion = criterion

    @abstractmethod
    def constant_score(self, reward: float) -> float:
        """The score of this reward in every step."""

    def trivial(self, limits: Limits, sign: int) -> float:
        """The bound that needs no samples. An episode may last, or terminate after one step."""
        ended = limits.reward if limits.can_terminate else -np.inf
        lasting = self.constant_score(limits.reward)
        ended = max(ended, lasting) if limits.can_terminate else ended
        return min(max(lasting + self._at_the_end(sign), ended), limits.value)

    def _at_the_end(self, sign: int) -> float:
        return 0.0

    @abstractmethod
    def bound(self, side: Side) -> Bound: ...


class _FixedPoint(ErrorBound):
    """Searches by Newton's method, which here is policy iteration for the optimistic model."""

    @abstractmethod
    def _proved(self, backup: Backup, side: Side) -> Floats:
        """The bound that this one backup gives."""

    def _backup(self, values: Floats, side: Side) -> Backup:
        return side.backup(values)

    def _step(self, at: Backup, side: Side) -> Solution:
        allowed, targets = side.backup.allowed, targets_of(at) + 100 * rounding_of(at)
        least = max((at.ucbs[allowed] - at.means[allowed]).min(), 100 * rounding_of(at))
        tolerance = self.constant_score(_SLACK * least / 4) or 1e-300
        linearisation = side.backup.linearisation(at, targets, side.trusted)
        solution: Solution = self.criterion.optimise(linearisation, tolerance, at.values)
        return solution

    def bound(self, side: Side) -> Bound:
        used, start = side.backup.in_use, np.nan_to_num(side.estimate.values, posinf=0, neginf=0)
        last = self._backup(start, side)
        scores, policy = self._proved(last, side), side.estimate.policy
        for _ in range(_NEWTON_STEPS):
            try:
                backed_up = self._step(last, side)
            except InfiniteTotalError:
                break
            last, policy = self._backup(backed_up.values, side), backed_up.policy
            scores = np.minimum(scores, self._proved(last, side))
            uncertainty = (backed_up.scores - np.nan_to_num(side.estimate.scores))[used].max()
            if (scores - backed_up.scores)[used].max() <= _SLACK * uncertainty:
                break
            if backed_up.scores[used].min() > self.trivial(side.backup.limits, side.backup.sign):
                break
        return Bound.of(scores, last, policy, side.trusted)


def targets_of(backup: Backup) -> Floats:
    margins = backup.ucbs - np.nan_to_num(backup.means, neginf=0)
    return backup.ucbs + _SLACK * np.maximum(margins, 0)


def rounding_of(backup: Backup) -> float:
    return _ROUNDING * float(np.abs(backup.values).max() + np.abs(backup.best).max())


def _residual(backup: Backup, side: Side) -> float:
    """The most that U raises any value. The terminal value stays 0."""
    changes = (backup.best - backup.values)[side.backup.in_use]
    return float(
        changes.max(initial=0 if side.backup.limits.can_terminate else -np.inf)
    ) + rounding_of(backup)


class _Discounted(_FixedPoint):
    def constant_score(self, reward: float) -> float:
        return float(self.criterion.accumulated(reward))

    def _proved(self, backup: Backup, side: Side) -> Floats:
        """MacQueen's bound."""
        beyond: float = self.criterion.gamma * self.constant_score(_residual(backup, side))
        return backup.best + rounding_of(backup) + beyond


class _Average(_FixedPoint):
    def constant_score(self, reward: float) -> float:
        return reward

    def _proved(self, backup: Backup, side: Side) -> Floats:
        """Odoni's bound."""
        return np.full(len(backup.values), _residual(backup, side))


class _Total(_FixedPoint):
    """The undiscounted bound: U must strictly lower every value below the trivial bound.

    Values are held constant on each trusted end component.
    """

    def constant_score(self, reward: float) -> float:
        return np.inf if reward > 0 else 0.0

    def bound(self, side: Side) -> Bound:
        from edp_gym.bellman.operators import graphs

        table = side.samples.enumerated(side.trusted & side.backup.allowed)
        self._components, trusted = graphs.end_components(table), np.zeros_like(side.trusted)
        trusted[table.states[self._components.rows], table.actions[self._components.rows]] = True
        return super().bound(side._replace(trusted=trusted))

    def _backup(self, values: Floats, side: Side) -> Backup:
        level = self._components.highest(values)
        backed_up = side.backup(np.where(self._components.members, np.maximum(level, 0), values))
        trusted_values = backed_up.values[np.nonzero(side.trusted)[0]]
        backed_up.ucbs[side.trusted] = backed_up.means[side.trusted] = trusted_values
        return backed_up

    def _proved(self, backup: Backup, side: Side) -> Floats:
        falls = backup.ucbs + rounding_of(backup) < backup.values[:, None]
        known = backup.values[:, None] >= self.trivial(side.backup.limits, side.backup.sign)
        proved = (falls | side.trusted | known).all()
        return backup.values if proved else np.full(len(falls), np.inf)


class _Horizon(ErrorBound):
    """The finite-horizon bound, by backward induction. It needs no search."""

    def constant_score(self, reward: float) -> float:
        return reward * float(sum(map(self.criterion.weight, range(self.criterion.horizon))))

    def _at_the_end(self, sign: int) -> float:
        return float(
            self.criterion.weight(self.criterion.horizon) * np.max(sign * self.criterion.final)
        )

    def bound(self, side: Side) -> Bound:
        shape, horizon = side.backup.allowed.shape, self.criterion.horizon
        values = np.zeros(shape[0]) + side.backup.sign * self.criterion.final
        played, excess = np.zeros(shape), np.zeros(shape)
        for t in reversed(range(horizon)):
            backed_up = side.backup(values)
            if side.policy is not None:
                others = side.policy[t, :, None] != np.arange(shape[1])
                backed_up.ucbs[others] = backed_up.means[others] = -np.inf
            optimistic = backed_up.ucbs.argmax(axis=1)
            now = Bound.of(
                backed_up.best + rounding_of(backed_up), backed_up, optimistic, side.trusted
            )
            values, played, excess = now.scores, played + now.played, excess + now.excess
        return Bound(values, played / horizon, excess / horizon)


def error_bound_for(criterion: Criterion) -> ErrorBound:
    kinds = {Discounted: _Discounted, Average: _Average, Total: _Total, Horizon: _Horizon}
    return kinds[type(criterion)](criterion)  # type: ignore[abstract]
