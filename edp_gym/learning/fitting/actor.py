"""A policy for vector and continuous actions, which is improved one coordinate at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.learning.fitting.backpropagation import SQUARED_ERROR, TrainingSet
from edp_gym.learning.fitting.improvement import IMITATION, ActionValues, ImprovablePolicy
from edp_gym.learning.fitting.limits import Limits
from edp_gym.learning.fitting.network import Network
from edp_gym.learning.fitting.policy import PolicyNetwork
from edp_gym.learning.fitting.walkers import Behaviour
from edp_gym.models.simulation.simulator import States

# The longest Newton step, in probes, and the share of it that one coordinate alone would take.
_LONGEST, _STEP, _RATE = 2, 0.8, 0.008
_OUTLIER = 20  # times the longest step. Beyond that, one state would sway all the others
# A walker's chance in each step of holding a far action, and for how long at most.
_EXCURSIONS, _LONGEST_HOLD = 0.002, 3


@dataclasses.dataclass
class Actor(ImprovablePolicy):
    """It gives each coordinate as a fraction of the way from its lower bound to its upper.

    Attributes:
        network, centre, unit: the fractions are ``centre + unit · network(rows)``.
        probes: how far, as a fraction, each coordinate is tried above and below.
        margin: the fraction that is kept from each bound, if the step fails at one.
        gate: chooses between that action and doing nothing. A fixed cost puts a jump between the
            two, which no small step would cross.
        strides: of each coordinate, or 0 for a float.
    """

    network: Network
    centre: Floats
    unit: Floats
    probes: Floats
    margin: float
    gate: PolicyNetwork | None
    strides: Floats

    def _fractions(self, rows: Floats, precision: Any = np.float32) -> Floats:
        return np.asarray(self.centre + self.unit * self.network(rows, precision))

    def actions(self, limits: Limits, rows: Floats, fractions: Floats, box: Any = None) -> Floats:
        """Feasible ones."""
        low, high = box or limits.box(rows)
        fractions = fractions.clip(
            self.margin * (self.strides == 0), 1 - self.margin * (self.strides == 0)
        )
        return limits.projected(rows, low + fractions * (high - low), low, high)

    @staticmethod
    def nothing(box: Any) -> Floats:
        """The fractions of the action that is nearest to 0."""
        low, high = box
        return np.asarray((np.clip(0, low, high) - low) / np.where(high > low, high - low, 1))

    def _floor(self, fractions: Floats, box: Any) -> Floats:
        """Past a gate, some coordinate is above its bound, so the fixed cost is always paid."""
        floor = np.zeros(fractions.shape)
        if self.gate:
            ticks = np.where(self.strides > 0, self.strides / np.maximum(box[1] - box[0], 1), 1e-5)
            first = np.where((box[1] > box[0]) & (self.nothing(box) == 0), fractions, -np.inf)
            floor = ticks * (first == first.max(axis=1, keepdims=True)) * np.isfinite(first)
        return floor

    def _acts(self, rows: Floats, precision: Any = np.float32) -> Bools:
        return self.gate(rows, None, precision) == 0 if self.gate else np.ones(len(rows), bool)

    def __call__(self, limits: Limits, rows: Floats, precision: Any = np.float32) -> Floats:
        box, acts = limits.box(rows), self._acts(rows, precision)
        shares = self._fractions(rows, precision)
        fractions = np.where(
            acts[:, None], np.maximum(shares, self._floor(shares, box)), self.nothing(box)
        )
        return self.actions(limits, rows, fractions, box)

    def behaviour(
        self, limits: Limits, count: int, decay: float, rng: np.random.Generator
    ) -> Behaviour:
        sizes = np.geomspace(0.3, 2, count)[:, None] * self.probes
        chances, waiting = np.geomspace(0.002, 0.1, count), np.zeros(count)
        held, corners = np.zeros(count), rng.integers(2, size=(count, len(self.probes)))

        def behave(states: States) -> tuple[Floats, Floats, Bools]:
            rows = states.rows
            box, acts, fractions = limits.box(rows), self._acts(rows), self._fractions(rows)
            fractions = np.maximum(fractions, self._floor(fractions, box))
            # Noise that a bound clips would push one way, and might drive the state off.
            room = np.minimum(fractions, 1 - fractions).clip(0) / 1.5 + 0.03 * sizes
            other = fractions.clip(0, 1) + np.minimum(sizes, room) * rng.standard_normal(
                fractions.shape
            )
            flips = np.zeros(count, bool)
            if self.gate:
                waiting[:] = np.where(
                    rng.random(count) < 2 * chances, rng.zipf(2, count).clip(1, 8), waiting - 1
                )
                flips = np.where(acts, waiting > 0, rng.random(count) < chances / 4)
                other = np.where((acts ^ flips)[:, None], other, self.nothing(box))
            # Now and then, a far action is held for a while, so that the way back is learnt.
            begins = rng.random(count) < _EXCURSIONS
            held[:] = np.where(begins, rng.integers(1, _LONGEST_HOLD + 1, count), held - 1)
            other, flips = (
                np.where(held[:, None] > 0, (other + corners) / 2, other),
                flips | (held > 0),
            )
            return (played := self.actions(limits, rows, other, box)), played, flips

        return behave

    def with_networks(self, new: Callable[[int], Network]) -> Self:
        gate = self.gate and PolicyNetwork(new(2), new(2))
        return dataclasses.replace(self, network=new(len(self.probes)), gate=gate)

    def imitate(
        self, limits: Limits, rows: Floats, actions: Floats, rng: np.random.Generator
    ) -> None:
        low, high = limits.box(rows)
        acts = (actions != np.clip(0, low, high)).any(axis=1) | (not self.gate)
        fractions = (actions - low) / np.maximum(high - low, 1e-300)
        weights = (high > low) * (acts[:, None] + 1e-6)
        self.network.train(self._examples(rows, fractions, weights, 1.0), IMITATION, rng)
        self.probes = np.clip(self.unit / 3, 0.02, 0.1)
        if self.gate:
            self.gate.fit(rows, np.column_stack([acts, ~acts]).astype(float), IMITATION, rng)

    @property
    def networks(self) -> list[Network]:
        return [self.network, *([self.gate.scores] if self.gate else [])]

    def without_optimisers(self) -> Self:
        gate = self.gate and self.gate.without_optimisers()
        return dataclasses.replace(self, network=self.network.without_optimisers(), gate=gate)

    def move_towards(self, other: Self, weight: float) -> None:
        self._set_scaling(other.centre, other.unit)
        super().move_towards(other, weight)

    @property
    def backups(self) -> int:
        return 2 * len(self.probes) + 1 + bool(self.gate)

    def improve(
        self,
        limits: Limits,
        rows: Floats,
        q: ActionValues,
        drift: float,
        decay: float,
        rng: np.random.Generator,
    ) -> None:
        low, high = box = limits.box(rows)
        spans, raw, d = np.maximum(high - low, 1e-300), self._fractions(rows), len(self.probes)

        def tried(fractions: Floats) -> Floats:
            """The action values of candidates, which are by state, candidate and coordinate."""
            owners = np.arange(len(rows)).repeat(fractions.shape[1])
            bounds = low[owners], high[owners]
            actions = self.actions(limits, rows[owners], fractions.reshape(-1, d), bounds)
            return q(rows, actions, owners).reshape(len(rows), -1)

        # A whole coordinate is probed by whole steps, around the action that is taken.
        ticks = np.minimum(self.strides / spans, 1)
        current = _rounded(raw.clip(floor := self._floor(raw, box), 1), ticks)
        sizes = np.maximum(_rounded(self.probes + 0 * current, ticks), ticks)
        above, below = np.minimum(sizes, 1 - current), np.minimum(sizes, current - floor)
        moves = [
            np.zeros((len(rows), 1, d)),
            above[:, None] * np.eye(d),
            -below[:, None] * np.eye(d),
        ]
        here, up, down = np.split(tried(current[:, None] + np.hstack(moves)), [1, 1 + d], axis=1)
        weights, idle = np.ones(len(rows)), self.nothing(box)
        if self.gate:
            nothing = tried(idle[:, None])[:, 0]
            gains = here[:, 0] - nothing
            weights = 0.05 + 1 / (
                1 + np.exp(np.clip(-4 * gains / (np.abs(gains).mean() or 1) - 2, -30, 30))
            )
        steps = _newton_steps(here, up, down, above, below, weights) * (high > low)
        # Across the jump of a fixed cost, long steps mislead, so those are only clipped.
        is_shared = (above * below > 0) & (self.gate is None)
        steps = _clipped_in_the_mean(steps, _LONGEST * sizes, weights[:, None] * is_shared)
        # Beyond a bound that it presses against, the network is left free.
        pressing = ((raw <= 0) & (steps <= 0)) | ((raw >= 1) & (steps >= 0))
        # The values are known only as far as exploration reaches, over all coordinates together.
        targets = np.where(pressing, raw.clip(-0.5, 1.5), raw.clip(0, 1) + _STEP / d**0.5 * steps)
        importance = weights[:, None] * np.where(pressing, 0.01, 1) * (high > low)
        shares = importance / (importance.sum(axis=0) + 1e-9)
        typical = (shares * np.abs(current - idle)).sum(axis=0) / 2
        moved = np.sqrt((shares * ((current + steps).clip(0, 1) - current) ** 2).sum(axis=0))
        self.network.descend(self._examples(rows, targets, importance, drift), _RATE * decay, rng)
        least = max(0.4 * decay, 0.1) * np.maximum(self.unit, typical)
        probes = self.probes + 0.1 * (np.maximum(moved, least) - self.probes)
        self.probes = probes.clip(1e-6, np.minimum(0.1, 1.1 * self.probes))
        if self.gate:
            self.gate.nudge(rows, np.column_stack([here[:, 0], nothing]), decay, rng)

    def _examples(
        self, rows: Floats, targets: Floats, weights: Floats, drift: float
    ) -> TrainingSet:
        """`centre` and `unit` first move a share of the way towards those of the targets."""
        shares = weights / (weights.sum(axis=0) + 1e-9)
        centre = self.centre + drift * (shares * (targets - self.centre)).sum(axis=0)
        variance = (1 - drift) * self.unit**2 + drift * (shares * (targets - centre) ** 2).sum(
            axis=0
        )
        self._set_scaling(centre, np.maximum(np.sqrt(variance), self.probes / 2))
        scaled = (targets - self.centre) / self.unit
        return TrainingSet(rows, scaled, weights / (weights.mean() or 1), SQUARED_ERROR)

    def _set_scaling(self, centre: Floats, unit: Floats) -> None:
        """The actions stay as they are."""
        last = self.network.layers[-1]
        last *= self.unit / unit
        last[-1] += (self.centre - centre) / unit
        self.centre, self.unit = centre, unit


def _rounded(fractions: Floats, ticks: Floats) -> Floats:
    return np.where(ticks > 0, np.round(fractions / np.maximum(ticks, 1e-300)) * ticks, fractions)


def _clipped_in_the_mean(steps: Floats, longest: Floats, weights: Floats) -> Floats:
    """Each is clipped, and what that takes off is shared out among all.

    A rare, costly event such as a stock-out gives a few long steps, and must not lose its weight.
    """
    clipped = steps.clip(-longest, longest)
    excess = steps.clip(-_OUTLIER * longest, _OUTLIER * longest) - clipped
    return np.asarray(clipped + (weights * excess).sum(axis=0) / (weights.sum(axis=0) + 1e-9))


def _newton_steps(
    here: Floats, up: Floats, down: Floats, above: Floats, below: Floats, weights: Floats
) -> Floats:
    """Each state's slope over the mean curvature. A state's own would be too noisy."""
    slopes = (up - down) / np.maximum(above + below, 1e-12)
    inside = weights[:, None] * ((above > 1e-12) & (below > 1e-12))
    bends = (here - down) / np.maximum(below, 1e-12) + (here - up) / np.maximum(above, 1e-12)
    curvature = 2 * (inside * bends).sum(axis=0) / ((inside * (above + below)).sum(axis=0) + 1e-300)
    # Where the action values are straight or convex, a typical step is the size of a probe.
    size = np.sqrt(weights @ slopes**2 / weights.sum()) / (
        weights @ np.maximum(above, below) / weights.sum() + 1e-300
    )
    return np.asarray(slopes / np.maximum(np.maximum(curvature, size / 2), 1e-300))
