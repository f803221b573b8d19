"""A fitted value function, whose last layer is solved for rather than trained."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.learning.fitting.backpropagation import GROUPED_ERROR, SQUARED_ERROR, TrainingSet
from edp_gym.learning.fitting.network import Network, TrainingSchedule
from edp_gym.models.simulation.branching import Successors, ValueFunction, distinct
from edp_gym.runtime.threads import parallel_map


class Batch(NamedTuple):
    """States, the actions that each allows, and the successors of those pairs, in pieces."""

    rows: Floats
    masks: Bools
    pieces: list[Successors]

    @property
    def reward_range(self) -> tuple[float, float]:
        rewards = np.concatenate([piece.rewards for piece in self.pieces])
        return float(rewards.min()), float(rewards.max())

    def backup(self, values: ValueFunction, gamma: float) -> Floats:
        """Action values by state and action, with −∞ where that is infeasible."""
        q = np.full(self.masks.shape, -np.inf)
        q[self.masks] = np.concatenate(
            parallel_map(lambda piece: piece.backup(values, gamma), self.pieces)
        )
        return q

    @property
    def durations(self) -> Floats:
        """The mean duration by state and action."""
        out = np.ones(self.masks.shape)
        out[self.masks] = np.concatenate([piece.durations for piece in self.pieces])
        return out

    def successors_of(self, actions: Ints) -> list[Successors]:
        """Those of one action in each state."""
        taken = (actions[:, None] == np.arange(self.masks.shape[1]))[self.masks]
        cuts = np.cumsum([len(piece.rewards) for piece in self.pieces])[:-1]
        return list(map(Successors.only, self.pieces, np.split(taken, cuts)))


def transitions_among(rows: Floats, successors: list[Successors]) -> Any:
    """A sparse matrix: the share of each row's draws that lead to each of the same rows."""
    everything = np.concatenate([rows, *(piece.following for piece in successors)])
    firsts, places = distinct(everything, np.zeros(len(everything), bool))
    matches = firsts[places[len(rows) :]]
    inside = np.flatnonzero(matches < len(rows))
    same = scipy.sparse.csr_array(
        (np.ones(len(inside)), (inside, matches[inside])), (len(matches), len(rows))
    )
    return scipy.sparse.block_diag([piece.shares for piece in successors], format="csr") @ same


_RIDGE, _TRACE, _TRACE_STEPS = 1e-5, 0.95, 20
_RATE, _LEAST_DRIFT = 0.006, 0.2  # of `nudge`. Values drift faster than inputs
_DAMPING = 0.8  # so that a periodic chain settles


@dataclasses.dataclass
class ValueNetwork:
    """``level + unit · network(rows)``. Under a horizon, `level` may be an array by time."""

    network: Network
    level: Any = 0.0
    unit: float = 1.0

    def __call__(self, rows: NDArray) -> Floats:
        return np.asarray(self.level_at(rows) + self.unit * self.network(rows)[:, 0])

    def cautious(
        self, extra_discount: float, rows: Floats, capped: bool
    ) -> Callable[[Floats], Floats]:
        """With differences between states smaller by a share, and if `capped`, none above `rows`.

        A policy would otherwise seek out the states where the network extrapolates upwards.
        """
        outputs = self.network(rows)
        best, middle = outputs.max() if capped else np.inf, extra_discount * outputs.mean()

        def values(batch: Floats) -> Floats:
            output = (1 - extra_discount) * np.minimum(self.network(batch)[:, 0], best) + middle
            return np.asarray(self.level_at(batch) + self.unit * output)

        return values

    def level_at(self, rows: NDArray) -> Any:
        return self.level[rows[:, -1].astype(np.int64)] if np.ndim(self.level) else self.level

    def basis(self, rows: NDArray) -> Floats:
        """The last layer multiplies these."""
        return np.column_stack([self.network.features(rows), np.ones(len(rows))])

    def evaluate_last_layer(
        self, rows: Floats, successors: list[Successors], gamma: float, relative: bool, sweeps: int
    ) -> None:
        """Make up to `sweeps` backups of one action in each state, fitting only the last layer.

        With the features fixed, a backup and its least-squares fit are one small matrix. Sweeps
        of it need not converge, so they stop if the residuals grow past what they were.

        Args:
            successors: the successors of those actions.
            relative: take the mean gain off each backup.
        """
        basis = self.basis(rows)
        ahead = np.concatenate(
            parallel_map(lambda part: part.shares @ self.basis(part.following), successors)
        )
        later = self.level * ahead[:, -1] + self.unit * (ahead @ self.network.layers[-1][:, 0])
        targets = np.concatenate([part.rewards for part in successors]) + gamma * later
        residuals, drift = (targets - self(rows)) / self.unit, gamma * ahead - basis
        if relative:
            shares = np.concatenate([part.durations for part in successors])
            shares /= shares.mean()
            residuals = residuals - shares * residuals.mean()
            drift = drift - np.outer(shares, drift.mean(axis=0))
        fit = _least_squares(basis)
        push, response = fit @ residuals, fit @ drift
        change = np.zeros(len(fit))
        for _ in range(sweeps):
            further = change + _DAMPING * (push + response @ change)
            if np.linalg.norm(residuals + drift @ further) > np.linalg.norm(residuals):
                break
            change = further
        self.network.layers[-1][:, 0] += change

    def targets(
        self, rows: Floats, successors: list[Successors], residuals: Floats, gamma: float
    ) -> Floats:
        """The backups. Where a next state is among the rows, its residual is passed back too.

        So a drawn transition counts for more than the fit's guess at where it leads, as in TD(λ).
        """
        onward, traced = _TRACE * gamma * transitions_among(rows, successors), residuals
        for _ in range(_TRACE_STEPS):
            traced = residuals + onward @ traced
        return self(rows) + traced

    def fit(
        self, rows: Floats, targets: Floats, schedule: TrainingSchedule, rng: np.random.Generator
    ) -> None:
        level = float(targets.mean())
        last = self.network.layers[-1]
        unit = max(float(targets.std()), 1e-6 * abs(level), 1e-6 * self.unit * last.any()) or 1.0
        self.level, self.unit = level, unit
        scaled = (targets - self.level_at(rows)) / unit
        examples = TrainingSet(rows, scaled[:, None], np.ones((len(rows), 1)), SQUARED_ERROR)
        # Large weights that cancel would make training erratic, so it starts from small ones.
        self.network.rescale(rows)
        last[:, 0] = _least_squares(self.basis(rows), 10 * _RIDGE) @ scaled
        self.network.train(examples, schedule, rng)
        basis = self.basis(rows)
        last[:, 0] += _least_squares(basis) @ (scaled - basis @ last[:, 0])

    def nudge(self, rows: Floats, targets: Floats, drift: float, rng: np.random.Generator) -> None:
        """A few passes towards the targets."""
        scaled = self._rescaled(rows, targets, drift)
        examples = TrainingSet(rows, scaled, np.ones(scaled.shape), SQUARED_ERROR)
        self.network.descend(examples, _RATE, rng)

    def nudge_in_groups(
        self,
        rows: Floats,
        targets: Floats,
        weights: Floats,
        drift: float,
        decay: float,
        rng: np.random.Generator,
    ) -> None:
        """The same with the `weights` of `GROUPED_ERROR`, which are by group and then by member."""
        before, size = self(rows), np.array(weights.shape[1:2])
        scaled = self._rescaled(rows, targets, drift)
        examples = TrainingSet(rows, scaled, weights.reshape(-1, 2), GROUPED_ERROR, heads=size)
        self.network.descend(examples, _RATE * decay, rng)
        # That loss hardly holds the mean, which is the level's business. So it is put back.
        changes = self(rows) - before
        if np.ndim(self.level):
            times, stages = rows[:, -1].astype(np.int64), len(self.level)
            counts = np.maximum(np.bincount(times, minlength=stages), 1)
            self.level = self.level - np.bincount(times, changes, stages) / counts
        else:
            self.level = self.level - changes.mean()

    def _rescaled(self, rows: Floats, targets: Floats, drift: float) -> Floats:
        """The targets of the network. `level` and `unit` follow them, as in PopArt."""
        excess, last = targets - self.level_at(rows), self.network.layers[-1]
        weight = max(drift, _LEAST_DRIFT)
        shift = weight * float(excess.mean())
        unit = float(np.sqrt((1 - weight) * self.unit**2 + weight * excess.var()))
        unit = max(unit, 1e-6 * float(np.abs(targets).max())) or self.unit
        last *= self.unit / unit
        last[-1] -= shift / unit
        self.level, self.unit = self.level + shift, unit
        return np.asarray((excess - shift) / unit)[:, None]


def _least_squares(basis: Floats, ridge: float = _RIDGE) -> Floats:
    """The matrix that takes residuals to the change that fits them."""
    weighted = basis.T / len(basis)
    return np.linalg.inv(weighted @ basis + ridge * np.eye(len(weighted))) @ weighted
