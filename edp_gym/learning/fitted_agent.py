"""An agent that approximates its values and policy with neural networks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym import spaces, validation
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.compiler.threads import one_blas_thread, parallel_map
from edp_gym.conversion.sources import as_sampler
from edp_gym.conversion.task import Task
from edp_gym.criteria.choosing import EVERY_CRITERION, horizon_of
from edp_gym.errors import ModelError, shown, warn
from edp_gym.fitting.network import Network, TrainingSchedule
from edp_gym.fitting.policy import PolicyNetwork
from edp_gym.fitting.sampler import StateSampler
from edp_gym.fitting.values import ValueNetwork
from edp_gym.learning.agent import Budget, IterativeAgent, PredictContext
from edp_gym.learning.bounded_agent import BoundedAgent
from edp_gym.learning.kept_samples import KeepsSamples
from edp_gym.learning.policy_listing import PolicyTable, VisitedStatesTable
from edp_gym.simulation.simulator import BatchSimulator, States
from edp_gym.spaces.variables import variables_of


class FittedAgent(BoundedAgent, KeepsSamples, IterativeAgent):
    model: StateSampler
    _criteria, _semi_markov = EVERY_CRITERION, True
    _saved = ("gain", "_moves", "_visited")
    _fixed_settings = ("gamma", "seed", "n", "width", "action_bins")

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        n: int | None = None,
        width: int = 96,
        action_bins: Any = None,
    ) -> None:
        self._task = task = Task.of(env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        self.n = None if n is None else validation.at_most("n", n, 1024)
        self.width = validation.at_most("width", width, 1024)
        self.observation_space, self.action_space = (
            task.env.observation_space,
            task.env.action_space,
        )
        validation.at_most("The size of an observation", spaces.width(self.observation_space), 1000)
        self.model = as_sampler(task, self._criterion, action_bins)
        self._moves = self.model.actions.all_rows
        self._forget()

    def _forget(self) -> None:
        inputs, horizon = spaces.width(self.observation_space), horizon_of(self)
        values, scores, feasible = (
            Network.new((inputs, self.width, outputs), horizon, self.rng)
            for outputs in (1, len(self._moves), len(self._moves))
        )
        self._values, self._policy = ValueNetwork(values), PolicyNetwork(scores, feasible)
        self._visited, self.iterations = self._criterion.with_time(np.zeros((0, inputs)), 0), 0
        self.model.forget()

    @property
    def _sampled(self) -> BatchSimulator:
        return self.model.simulator

    def _begin(self) -> None:
        self._sampled.refresh()
        super()._begin()

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        with one_blas_thread():
            super()._run(goal, go_on)

    def _fit(self, rows: Floats, targets: Floats, q: Floats, progress: float) -> None:
        """Fit the values to `targets` and, in parallel, the policy to the action values."""
        streams = map(np.random.default_rng, self.rng.integers(2**63, size=2))
        jobs = zip((self._values.fit, self._policy.fit), (targets, q), streams, strict=True)
        parallel_map(
            lambda job: job[0](rows, job[1], TrainingSchedule.at(progress), job[2]), list(jobs)
        )
        self._visited = rows

    @property
    def fitted_values(self) -> ValueNetwork:
        return self._values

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

    def _allowed(self, rows: Floats) -> Bools | None:
        return None if self.needs_masks else self._sampled.masks(States(rows), self.model.actions)

    def _choose(self, rows: NDArray, t: Any, masks: Bools | None) -> NDArray:
        inputs = self._inputs(rows, t)
        allowed = masks if (known := self._allowed(rows)) is None else known
        if allowed is not None:
            allowed = allowed if masks is None else allowed & masks
            for row in rows[~allowed.any(axis=1)][:1]:
                raise ModelError(f"No action is feasible at {shown(row.tolist(), 200)}.")
        if allowed is None and self._policy.is_masked:
            warn(
                "The agent estimates which actions are feasible, and may be wrong. To be sure, "
                "pass action_masks to predict, or load the agent with its Problem."
            )
        # In double precision, so that an action does not depend on the rest of its batch.
        with one_blas_thread():
            return np.asarray(self._moves[self._policy(inputs, allowed, np.float64)])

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

    def _usable(self, rows: Floats) -> Bools:
        known = self._allowed(rows)
        return np.ones(len(rows), bool) if known is None else np.asarray(known.any(axis=1))

    def _state(self) -> dict[str, Any]:
        fits = {"values": self._values, "policy": self._policy}
        progress = self.model.state_dict() if hasattr(self, "model") else self._progress
        fitted = {name: dataclasses.asdict(fit) for name, fit in fits.items()}  # type: ignore[call-overload]
        return super()._state() | fitted | {"progress": progress}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        values = state["values"]
        self._values = ValueNetwork(**values | {"network": Network(**values["network"])})
        self._policy = PolicyNetwork(
            **{name: Network(**own) for name, own in state["policy"].items()}
        )
        self._progress = state["progress"]
        if hasattr(self, "model"):
            self.model.load_state_dict(self._progress)
            if "_tables" in self._progress and not self._sampled.expensive:
                self._behaviour = None  # it may have been measured through the model's env
