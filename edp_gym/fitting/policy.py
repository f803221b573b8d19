"""The policy of a fitted method, as neural networks. It needs no model to act."""

import dataclasses
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.fitting.backpropagation import ADVANTAGES, CROSS_ENTROPY, TrainingSet
from edp_gym.fitting.network import Network, TrainingSchedule

_WIDEST_GAP = 1e6


@dataclasses.dataclass
class PolicyNetwork:
    """`scores` rank the actions. `feasible` has the log-odds that each is allowed."""

    scores: Network
    feasible: Network

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "PolicyNetwork":
        return cls(**{name: Network(**own) for name, own in saved.items()})

    @property
    def is_masked(self) -> bool:
        """Whether any action has been seen to be infeasible."""
        return bool(self.feasible.layers[-1].any())

    def __call__(self, rows: NDArray, allowed: Bools | None, precision: Any = np.float32) -> Ints:
        """The index of the best action. Without `allowed`, feasibility is estimated too."""
        scores = self.scores(rows, precision)
        if allowed is None and self.is_masked:
            odds = self.feasible(rows, precision)
            allowed = odds >= np.minimum(odds.max(axis=1, keepdims=True), 0)
        best: Ints = (scores if allowed is None else np.where(allowed, scores, -np.inf)).argmax(1)
        return best

    def fit(
        self, rows: Floats, q: Floats, schedule: TrainingSchedule, rng: np.random.Generator
    ) -> None:
        """`q` has the action values, and −∞ for an infeasible action."""
        allowed = np.isfinite(q)
        if not allowed.all():
            brief = schedule._replace(steps=schedule.steps // 4)
            self.feasible.train(
                TrainingSet(rows, allowed, np.ones(q.shape), CROSS_ENTROPY), brief, rng
            )
        gaps = np.where(allowed, q.max(axis=1, keepdims=True) - q, 0)
        # The unit is the gap in a close call, so that neither the rewards' scale nor a very bad
        # action decides how finely the good ones are told apart.
        nearest = np.where(gaps > 0, gaps, np.inf).min(axis=1)
        if np.isfinite(nearest).any():
            gaps = np.minimum(gaps / np.median(nearest[np.isfinite(nearest)]), _WIDEST_GAP)
            # Without some weight on the old ranking, errors in the values swing the policy about.
            old = np.where(allowed, self.scores(rows), -np.inf)
            old = np.where(allowed, old.max(axis=1, keepdims=True) - old, 0)
            gaps += schedule.inertia * (old - gaps)
            self.scores.train(TrainingSet(rows, gaps, allowed, ADVANTAGES), schedule, rng)
