"""Kelley's cutting planes on the Lagrangian dual. Each policy that is tried gives one cut."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.adapters.metric_means import require_name
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, shown

# A multiplier's cap grows by this factor whenever it binds, and by so much in all.
_GROWTH, _MOST_GROWTH = 4, 1e8
# If so many policies have no mixture within the limits, the metrics alone are minimised.
PRICED_TRIALS = 3


class Trial(NamedTuple):
    """A policy, the multipliers that gave it, and its score and metrics from the start."""

    policy: Any
    prices: Floats
    score: float
    metrics: Floats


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
    """`first` is the best policy when nothing is priced.

    Attributes:
        unit: the size of a score. It may be 0 at first, so each feasible mixture corrects it.
    """

    def __init__(self, limits: dict[str, float], first: Trial) -> None:
        self.names, self.limits, self.trials = list(limits), np.array([*limits.values()]), [first]
        sizes = np.maximum(np.abs(first.metrics), np.abs(self.limits))
        self.sizes, self.unit = np.where(sizes > 0, sizes, 1), abs(first.score) or 1.0
        self._caps, self._is_over = 0.25 * self.unit / self.sizes, True

    def excess(self, trial: Trial) -> float:
        """How far it is over the limits, as a share of the metrics' sizes."""
        return float(((trial.metrics - self.limits).clip(0) / self.sizes).sum())

    def lagrangian(self, trial: Trial, prices: Floats) -> float:
        return float(trial.score - prices @ (trial.metrics - self.limits))

    def broken_by_all(self, trials: list[Trial]) -> Floats | None:
        """Weights for the metrics under which every trial is over the limits.

        By Farkas' lemma there are none just if some mixture of the trials keeps the limits.
        """
        count = len(self.limits)
        if count == 1:
            return 1 / self.sizes if all(map(self.excess, trials)) else None
        solved = self._best_prices(trials, np.zeros(len(trials)), np.ones(count))
        return solved.x[1:].clip(0) / self.sizes if solved.fun < -1e-10 else None

    def rescale(self, trial: Trial) -> None:
        """Add a policy that was found with no regard for its score, and let prices reach it."""
        self.trials.append(trial)
        self.unit = max(self.unit, abs(self.trials[0].score - trial.score))
        self._caps = np.maximum(self._caps, self.unit / self.sizes)

    def mixture(self) -> Mixture | None:
        """None once no price, however high, has brought the metrics within their limits."""
        scores = np.array([trial.score for trial in self.trials]) / self.unit
        caps = self._caps * self.sizes / self.unit
        solved = self._best_prices(self.trials, scores, caps)
        if not solved.success or (caps.max() > _MOST_GROWTH and self._is_over):
            return None
        weights, score = -solved.ineqlin.marginals, solved.fun * self.unit
        broken = weights @ self._over(self.trials) > 1e-10
        self._caps[broken] *= _GROWTH
        prices = solved.x[1:].clip(0) * self.unit / self.sizes
        self._is_over = bool(broken.any())
        if not self._is_over:
            self.unit = max(abs(self.trials[0].score), abs(score)) or self.unit
        return Mixture(weights, prices, score, not self._is_over)

    def _over(self, trials: list[Trial]) -> Floats:
        return np.asarray(np.array([trial.metrics - self.limits for trial in trials]) / self.sizes)

    def _best_prices(self, trials: list[Trial], scores: Floats, caps: Floats) -> Any:
        """The linear program that minimises the largest of the trials' Lagrangians."""
        from scipy.optimize import linprog

        return linprog(
            np.append(1, 0 * caps),
            -np.column_stack([np.ones(len(trials)), self._over(trials)]),
            -scores,
            bounds=[(None, None), *((0, cap) for cap in caps)],
            options={f"{side}_feasibility_tolerance": 1e-10 for side in ("primal", "dual")},
        )

    def unmet(self, metrics: Floats, why: str) -> ModelError:
        """`metrics` are those of the policy that came nearest."""
        both = zip(self.names, metrics, self.limits, strict=True)
        nearest = ", and ".join("{} = {:.6g} against {:.6g}".format(*each) for each in both)
        return ModelError(f"{why} The nearest policy found has {nearest}. Raise the limit.")
