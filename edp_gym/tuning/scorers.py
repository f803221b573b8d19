"""Scores a rule at one row of parameters: exactly, or by simulation on common random numbers."""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.conversion.batch_policy import FunctionPolicy
from edp_gym.conversion.policies import stages_of
from edp_gym.draws.global_generators import global_generators_kept
from edp_gym.errors import ModelError
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.evaluation.monte_carlo import MonteCarlo
from edp_gym.progress import count_step
from edp_gym.simulation.simulator import States

Candidate = tuple[float, ...]


class CandidateScores(ABC):
    """It remembers each candidate's score, which is NaN for one that has a fault.

    Attributes:
        paths: behind each score, or 0 if they are exact.
    """

    paths = 0

    def __init__(self, rule: FunctionPolicy) -> None:
        self.rule = rule
        self.scores: dict[Candidate, float] = {}
        self.faults: dict[Candidate, str] = {}

    def __call__(self, row: Floats | Candidate) -> float:
        """A fault counts as −∞."""
        if (key := tuple(map(float, row))) not in self.scores:
            self.rule.choose(np.array(key))
            try:
                self.scores[key] = self._score()
            except ModelError as fault:
                self.scores[key], self.faults[key] = np.nan, str(fault)
        return -np.inf if key in self.faults else self.scores[key]

    @abstractmethod
    def _score(self) -> float: ...

    def best(self, count: int) -> list[Candidate]:
        sound = (key for key in self.scores if key not in self.faults)
        return sorted(sound, key=lambda key: -self.scores[key])[:count]


class ExactCandidateScores(CandidateScores):
    """A forbidden action is a fault only in a state that the rule can reach."""

    def __init__(self, rule: FunctionPolicy, exact: ExactEvaluator) -> None:
        super().__init__(rule)
        self.exact, self._used = exact, exact.model.states_in_use()
        self._states = States(exact.model.states.rows(self._used))
        self._guess: Floats | None = None
        self._stages = stages_of(rule, exact.criterion) or 1

    @property
    def work(self) -> float:
        """Of one score, in calls of the rule."""
        states, horizon = len(self._used), self.exact.criterion.horizon or 0
        return 1000 + states * (self._stages + 2) + horizon * (30 + states / 20)

    def _score(self) -> float:
        found = self.exact.scores(self.table(), None, self._guess)
        if not np.isfinite(score := self.exact.from_start(found)):
            raise ModelError(f"Its {self.exact.criterion.score_name} is not finite.")
        self._guess = found.values
        return score

    def table(self) -> Ints:
        model, used = self.exact.model, self._used
        with global_generators_kept():
            asked = np.array([self.rule.ask(self._states, t, None) for t in range(self._stages)])
        count_step(len(used) * self._stages)
        fine = (
            (model.actions.low <= asked) & (asked <= model.actions.high) & (asked % 1 == 0)
        ).all(axis=2)
        indices = np.zeros(fine.shape, np.int64)
        indices[fine] = model.actions.indices(asked[fine])
        fine &= model.feasible[used, indices] | ~model.feasible[used].any(axis=1)
        table = np.tile(model.feasible.argmax(axis=1), (self._stages, 1))
        table[:, used] = np.where(fine, indices, table[:, used])
        table = table if self.rule.timed else table[0]
        if not fine.all():
            self._require_unreached(table, ~fine, asked)
        return table

    def _require_unreached(self, table: Ints, forbidden: Bools, asked: Floats) -> None:
        reached, steps = np.zeros(len(self._used), bool), self.exact.criterion.horizon
        for t, chances in enumerate(itertools.islice(self.exact.visits(table), steps)):
            now, stage = chances[self._used] > 0, min(t, len(forbidden) - 1)
            for k in np.flatnonzero(now & forbidden[stage])[:1]:
                raise self.rule.forbidden(self._states.rows[k], asked[stage, k])
            if not self.rule.timed and reached[now].all():
                return
            reached |= now


class SimulatedCandidateScores(CandidateScores):
    def __init__(
        self, rule: FunctionPolicy, evaluator: MonteCarlo, paths: float, seed: int
    ) -> None:
        super().__init__(rule)
        self._evaluator, self.paths, self._seed = evaluator, max(round(paths), 1), seed
        self.samples = 0

    def _score(self) -> float:
        returns = self._evaluator.play(self.rule, self.paths, np.random.default_rng(self._seed))
        self.samples += returns.samples
        if returns.unterminated:
            raise ModelError(f"It has no total, since {self._evaluator.incomplete(returns)}.")
        return float(returns.scores.mean() + returns.tail)
