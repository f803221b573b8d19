"""An agent with approximate values, whose certificate comes from Monte Carlo evaluation."""

import functools
from collections.abc import Callable

from edp_gym.certificates.start_bounds import bounds_at_start
from edp_gym.certificates.start_certificate import StartCertificate
from edp_gym.conversion.task import Task
from edp_gym.evaluation.monte_carlo import evaluation_stream
from edp_gym.learning.agent import Agent
from edp_gym.learning.certified import NoCertificateError
from edp_gym.learning.learner import Budget


class BoundedAgent(Agent):
    _task: Task | None = None

    @functools.cached_property
    def certificate(self) -> StartCertificate:
        """Bounds from the start. They are simulated on first use, and saved from then on."""
        if self._task is None:
            raise NoCertificateError(
                "This agent was saved before its certificate was made. Load it with its env."
            )
        rng = evaluation_stream(self.seed)
        found = bounds_at_start(self._task, self, self, self._criterion, 0.05, rng)
        self.keep_certificate(found)
        return found

    def _own_task(self) -> Task | None:
        return self._task

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        def learnt() -> bool:
            self._drop_certificate()
            return go_on()

        super()._run(goal, learnt)  # type: ignore[safe-super]
