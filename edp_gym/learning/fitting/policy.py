"""The network that ranks a finite set of actions, and ε-greedy exploration around it."""

import dataclasses
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.learning.fitting.backpropagation import ADVANTAGES, CROSS_ENTROPY, TrainingSet
from edp_gym.learning.fitting.network import Network, TrainingSchedule

_LONGEST_REPEAT = 100


class Exploration:
    """Each walker leaves the policy for a random action, and repeats that for a random time.

    Attributes:
        epsilons: each walker's chance of doing so, at each step.
        sustained: whether long repeats are as common as short ones.
    """

    def __init__(self, epsilons: Floats, sustained: bool = False) -> None:
        self.epsilons, self.sustained = epsilons, sustained
        self._actions, self._left = np.zeros((2, len(epsilons)), np.int64)

    def choose(self, greedy: Ints, masks: Bools, rng: np.random.Generator) -> tuple[Ints, Bools]:
        """The actions, and which of them explore."""
        walkers, random = np.arange(len(greedy)), (rng.random(masks.shape) + masks).argmax(axis=1)
        new = (self._left <= 0) & (rng.random(len(greedy)) < self.epsilons)
        repeats = rng.integers(1, 50, new.sum()) if self.sustained else rng.zipf(2.5, new.sum())
        self._left[new] = np.minimum(repeats, _LONGEST_REPEAT)
        self._actions = np.where(new | ~masks[walkers, self._actions], random, self._actions)
        exploring, self._left = self._left > 0, np.maximum(self._left - 1, 0)
        return np.where(exploring, self._actions, greedy), exploring

    def after_termination(self, terminated: Bools, retrying: Bools, actions: Ints) -> None:
        """Walkers that go back to their last state try these actions next. The others stop."""
        self._left[terminated] = retrying[terminated]
        self._actions[retrying] = actions


_WIDEST_GAP = 1e6
_RATE, _DRIFT, _INERTIA = 0.01, 0.2, 0.5  # of `nudge`


@dataclasses.dataclass
class PolicyNetwork:
    """`scores` rank the actions. `feasible` has the log-odds that each is allowed.

    Attributes:
        unit: of the scores. It is the gap between action values in a close call, so that
            neither the rewards' scale nor a very bad action sets how finely good ones are ranked.
    """

    scores: Network
    feasible: Network
    unit: float = 0.0

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "PolicyNetwork":
        return cls(Network(**saved["scores"]), Network(**saved["feasible"]), saved.get("unit", 0.0))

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
        self.fit_feasible(rows, np.isfinite(q), schedule._replace(steps=schedule.steps // 4), rng)
        if examples := self._examples(rows, q, 1.0, schedule.inertia):
            self.scores.train(examples, schedule, rng)

    def fit_feasible(
        self, rows: Floats, allowed: Bools, schedule: TrainingSchedule, rng: np.random.Generator
    ) -> None:
        if not allowed.all():
            examples = TrainingSet(rows, allowed, np.ones(allowed.shape), CROSS_ENTROPY)
            self.feasible.train(examples, schedule, rng)

    def nudge(self, rows: Floats, q: Floats, decay: float, rng: np.random.Generator) -> None:
        """A small step of the scores towards the action values."""
        if not self.scores.horizon:
            self.scores.confine(rows)  # one wrong choice far out can trap a path for ever
        if examples := self._examples(rows, q, _DRIFT, _INERTIA):
            self.scores.descend(examples, _RATE * decay, rng)

    def _examples(
        self, rows: Floats, q: Floats, drift: float, inertia: float
    ) -> TrainingSet | None:
        """None if all actions tie. `drift` is the weight of these rows in the `unit`."""
        allowed = np.isfinite(q)
        gaps = np.where(allowed, q.max(axis=1, keepdims=True) - q, 0)
        nearest = np.where(gaps > 0, gaps, np.inf).min(axis=1)
        if not np.isfinite(nearest).any():
            return None
        typical = float(np.median(nearest[np.isfinite(nearest)]))
        self.unit = typical**drift * (self.unit or typical) ** (1 - drift)
        gaps = np.minimum(gaps / self.unit, _WIDEST_GAP)
        # Without some weight on the old ranking, errors in the values swing the policy about.
        old = np.where(allowed, self.scores(rows), -np.inf)
        old = np.where(allowed, old.max(axis=1, keepdims=True) - old, 0)
        return TrainingSet(rows, gaps + inertia * (old - gaps), allowed, ADVANTAGES)

    def without_optimisers(self) -> "PolicyNetwork":
        return PolicyNetwork(self.scores.without_optimisers(), self.feasible.without_optimisers())
