"""Kelley's cutting planes on the Lagrangian dual. Each policy that is tried gives one cut."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.conversion.figure_means import require_name
from edp_gym.errors import ModelError, shown

# A multiplier's cap grows by this factor whenever it binds, and by so much in all.
_GROWTH, _MOST_GROWTH = 4, 1e8


class Trial(NamedTuple):
    """A policy, the multipliers that gave it, and its score and figures from the start."""

    policy: Any
    prices: Floats
    score: float
    figures: Floats


class Mixture(NamedTuple):
    """The best way to pick one of the trials at random, before the start.

    Attributes:
        prices: the multipliers that the cuts so far make best.
        keeps_limits: if not, some of those are at their caps.
    """

    weights: Floats
    prices: Floats
    score: float
    keeps_limits: bool


def checked_limits(at_most: Any) -> dict[str, float]:
    if not isinstance(at_most, Mapping):
        raise ModelError(f'at_most must be a dict such as {{"lost": 0.05}}, not {shown(at_most)}.')
    return {require_name(k): validation.number(f"at_most[{k!r}]", v) for k, v in at_most.items()}


class Multipliers:
    """`first` is the best policy when nothing is priced."""

    def __init__(self, limits: dict[str, float], first: Trial) -> None:
        self.names, self.limits, self.trials = list(limits), np.array([*limits.values()]), [first]
        sizes = np.maximum(np.abs(first.figures), np.abs(self.limits))
        self.sizes, self.unit = np.where(sizes > 0, sizes, 1), abs(first.score) or 1.0
        self._caps = np.full(len(limits), 0.25)  # in those units

    def excess(self, trial: Trial) -> float:
        """How far it is over the limits, as a share of the figures' sizes."""
        return float(((trial.figures - self.limits).clip(0) / self.sizes).sum())

    def lagrangian(self, trial: Trial, prices: Floats) -> float:
        return float(trial.score - prices @ (trial.figures - self.limits))

    def mixture(self) -> Mixture | None:
        """None once no price, however high, has brought the figures within their limits."""
        from scipy.optimize import linprog

        scores = np.array([trial.score for trial in self.trials]) / self.unit
        over = np.array([trial.figures - self.limits for trial in self.trials]) / self.sizes
        tight = {f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")}
        found = linprog(
            np.append(1, 0 * self._caps),
            -np.column_stack([np.ones(len(scores)), over]),
            -scores,
            bounds=[(None, None), *((0, cap) for cap in self._caps)],
            options=tight,
        )
        if not found.success or self._caps.max() > _MOST_GROWTH:
            return None
        weights = -found.ineqlin.marginals
        broken = weights @ over > 1e-10
        self._caps[broken] *= _GROWTH
        prices = found.x[1:].clip(0) * self.unit / self.sizes
        return Mixture(weights, prices, found.fun * self.unit, not broken.any())

    def unmet(self, figures: Floats, why: str) -> ModelError:
        """`figures` are those of the policy that came nearest."""
        both = zip(self.names, figures, self.limits, strict=True)
        nearest = ", and ".join("{} = {:.6g} against {:.6g}".format(*each) for each in both)
        return ModelError(f"{why} The nearest policy found has {nearest}. Raise the limit.")
