"""An agent that approximates its values with a neural network, from a batched simulator."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from edp_gym import validation
from edp_gym.adapters.from_env.env_api import warn_of_changing_text
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.errors import ModelError, shown, warn
from edp_gym.learning.agent import Agent, Budget, PredictContext
from edp_gym.learning.exporting.choosers import functions_of
from edp_gym.learning.fitting.network import Network
from edp_gym.learning.fitting.values import ValueNetwork
from edp_gym.learning.policy_table import PolicyTable, VisitedStatesTable
from edp_gym.models import spaces
from edp_gym.models.simulation.simulator import BatchSimulator
from edp_gym.models.spaces.variables import variables_of
from edp_gym.runtime.threads import one_blas_thread


class NeuralAgent(Agent):
    """`_visited` has the states that it last learnt from."""

    _criteria, _semi_markov, _simulates_certificate = EVERY_CRITERION, True, True
    _saved: ClassVar[tuple[str, ...]] = ("gain", "_visited")
    model: Any
    _task: Task | None = None
    _values: ValueNetwork
    _visited: Floats
    _had_constraints = False

    def _take_spaces(self, task: Task, width: int, most_inputs: int) -> None:
        warn_of_changing_text(task.env)
        self._task, self.width = task, validation.at_most("width", width, 1024)
        self.observation_space, self.action_space = (
            task.env.observation_space,
            task.env.action_space,
        )
        if (inputs := spaces.width(self.observation_space)) > most_inputs:
            raise ModelError(
                f"An observation has {inputs:,} numbers, and {type(self).__name__} takes "
                f"{most_inputs:,} at most. Shrink it, as gymnasium.wrappers.ResizeObservation does "
                'an image, or use PPO with policy="CnnPolicy".'
            )

    @property
    def _sampled(self) -> BatchSimulator:
        return self.model.simulator  # type: ignore[no-any-return]

    def _source_of_kept_samples(self) -> BatchSimulator:
        return self._sampled

    def _training_task(self) -> Task | None:
        return self._task

    def _begin(self) -> None:
        self._sampled.refresh()
        super()._begin()

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        with one_blas_thread():
            super()._run(goal, go_on)

    @property
    def fitted_values(self) -> ValueNetwork:
        return self._values

    def _fit_values(
        self, fit: Callable[..., None], rows: Floats, targets: Floats, *how: Any
    ) -> None:
        """By a method of the values, which takes these arguments."""
        thinned = slice(None, None, max(1 + len(rows) // 2048, 4))
        residual = np.sqrt(np.mean((targets[thinned] - self._values(rows[thinned])) ** 2))
        fit(rows, targets, *how)
        loss = np.mean((targets[thinned] - self._values(rows[thinned])) ** 2)
        self._diagnostics = {"train/residual": float(residual), "train/value_loss": float(loss)}

    def _inputs(self, rows: NDArray, t: Any) -> Floats:
        variables = variables_of(self.observation_space)
        if not np.isfinite(rows).all():
            raise ModelError(f"{shown(rows.tolist(), 200)} is not finite, so it is no observation.")
        if variables:
            inside = ((variables.low <= rows) & (rows <= variables.high)).all(axis=1)
            for row in rows[~(inside & variables.on_strides(rows))]:
                variables.checked(row, "the state")
        return np.asarray(self._criterion.with_time(rows, t))

    @property
    def needs_masks(self) -> bool:
        """An env has masks only for the state that it is in."""
        return not hasattr(self, "model") or self._sampled.expensive

    @abstractmethod
    def _choose(self, rows: NDArray, t: Any, masks: Bools | None) -> NDArray: ...

    def _warn_of_estimating(self) -> None:
        warn(
            "The agent estimates which actions are feasible, and may be wrong. To be sure, "
            "pass action_masks to predict, or load the agent with its Problem."
        )

    def _needs(self, constrained: bool) -> list[str]:
        """The arguments of an exported policy. `constrained` says if it has met any limit."""
        if self._simulated_problem:
            return functions_of(self._simulated_problem)
        functions = (
            ["feasible", "action_bounds"] if variables_of(self.action_space) else ["action_masks"]
        )
        return (
            functions * (constrained or self._had_constraints)
            + ["action_constraints"] * self._had_constraints
        )

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self._choose(observations, t, None)

    def _decide(
        self, rows: NDArray, now: PredictContext, deterministic: bool
    ) -> tuple[NDArray, Any]:
        return self._choose(rows, (self._when(now.times) or (0,))[0], now.masks), None

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        with one_blas_thread():
            return self._values(self._inputs(observations, t))

    def tabulate_policy(self, named: Any = None) -> PolicyTable:
        """The action and value in each state of the last training batch."""
        return VisitedStatesTable(self, self._visited, self._usable)

    @abstractmethod
    def _usable(self, rows: Floats) -> Bools:
        """Whether each state has a feasible action, as far as that is known."""

    def _state(self) -> dict[str, Any]:
        problem = self._simulated_problem
        had_constraints = bool(problem.action_constraints) if problem else self._had_constraints
        values = dataclasses.asdict(self._values)
        return super()._state() | {"values": values, "action_constraints": had_constraints}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        values, self._had_constraints = state["values"], state.get("action_constraints", False)
        self._values = ValueNetwork(**values | {"network": Network(**values["network"])})
