"""Policy iteration on the Lagrangian of a constrained MDP (Altman 1999)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from edp_gym.adapters.task import Task
from edp_gym.errors import naming_states
from edp_gym.evaluation.certificates.certificate import ConstrainedCertificate
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.learning.agent import Agent, Budget
from edp_gym.learning.constraints.exact_search import ExactSearch
from edp_gym.learning.constraints.multipliers import checked_limits
from edp_gym.learning.exact_agent import ExactAgent


class ConstrainedPolicyIteration(ExactAgent):
    """A deterministic policy whose metrics keep limits, from the start, in an enumerated problem.

    Cutting planes find the best multipliers, with an exact solution at each. The policies there
    mix to the optimum, and a local search makes one policy of them. `values` are that policy's own.

    Args:
        at_most: a limit for some of the step's metrics, under the same criterion.
    """

    _learns_lagrangian = False
    _fixed_settings = ("gamma", "seed", "at_most")

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        at_most: Mapping[str, float] | None = None,
    ) -> None:
        self._task, self.at_most = Task.of(env), checked_limits({} if at_most is None else at_most)
        self.settings["at_most"] = self.at_most
        super().__init__(self._task, gamma=gamma, horizon=horizon, average=average, seed=seed)

    def _evaluator(self) -> ExactEvaluator:
        return ExactEvaluator(self._task, self._criterion, self.model)

    def _iterate(self) -> None:
        table, certificate = ExactSearch(exact := self._evaluator(), self.at_most).run()
        self._finish(exact.solution(table))
        self.keep_certificate(certificate)

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        with naming_states(self.states.name):
            Agent._run(self, goal, go_on)

    def _residual(self) -> float:
        """The saved policy must earn what it did, and still keep the limits."""
        exact, table = self._evaluator(), self._times()[1] if self._times() else self.policy
        now, saved = (
            ExactSearch(exact, self.at_most).measured(table, np.zeros(0)),
            self._certificate,
        )
        if not isinstance(saved, ConstrainedCertificate):
            return math.inf
        same = np.allclose(
            [now.score, *now.metrics], [saved.score, *saved.figures.values()], 1e-7, 1e-7
        )
        return 0.0 if same else math.inf
