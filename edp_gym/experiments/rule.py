"""A plain function as a baseline in a study."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats, NDArray
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.learning.agent import Agent, Budget
from edp_gym.models.simulation.simulator import States


class Rule(Agent):
    """It learns nothing, and is never saved. Further keywords go to the `function`.

    That gets an observation or, where the run names a `Problem`, the state as its step does.
    """

    access, _criteria, _semi_markov = "none", EVERY_CRITERION, True

    def __init__(
        self,
        env: Any,
        *,
        function: Callable[..., Any],
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        **parameters: Any,
    ) -> None:
        task = Task.of(env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        del self.settings["function"]
        self.observation_space, self.action_space = (
            task.env.observation_space,
            task.env.action_space,
        )
        named = getattr(task.given, "stands_for", None)
        if named is not None and named in (task.problem, task.coupled):
            task = Task(named)
        function = functools.partial(function, **parameters) if parameters else function
        self.batch_policy = as_policy(task, function, self._criterion)

    @classmethod
    def accepted_settings(cls, **implied: Any) -> list[str]:
        return list(inspect.signature(implied["function"]).parameters)[1:]

    def _default_budget(self) -> Budget:
        return Budget(iterations=1)

    def _iterate(self) -> None:
        self.converged = True

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self.batch_policy.ask(States(observations.astype(float)), int(np.max(t)), None)

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        return np.full(len(observations), np.nan)
