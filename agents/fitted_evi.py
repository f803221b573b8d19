"""Empirical value iteration with fitted functions, after Haskell, Jain, Sharma and Yu (2020)."""

import dataclasses
import functools
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.task import Task
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.errors import ModelError, shown
from edp_gym.learning.agent import Budget
from edp_gym.learning.exporting.choosers import ArgmaxPolicy
from edp_gym.learning.fitting.network import Encoding, Network, TrainingSchedule
from edp_gym.learning.fitting.policy import PolicyNetwork
from edp_gym.learning.fitting.sampler import StateSampler
from edp_gym.learning.fitting.values import ValueNetwork
from edp_gym.learning.neural_agent import NeuralAgent
from edp_gym.learning.sources import as_sampler
from edp_gym.learning.sweep_rules import termination_under_average
from edp_gym.models import spaces
from edp_gym.models.simulation.simulator import States
from edp_gym.runtime.threads import one_blas_thread, parallel_map

_ITERATIONS, _MOST_SWEEPS = 50, 20


class FittedEVI(NeuralAgent):
    """Fitted value iteration with neural networks, for states that are too many to enumerate.

    An iteration samples states by playing its policy with some random actions, backs up each of
    their actions with common random numbers, and fits one small network to the values and one to
    the actions' ranking. It needs no features, scaling or tuning. With no budget, `learn` makes 50
    iterations.

    Args:
        n: the draws for each state-action pair. By default 1 from an env, and 16 to 64 from a step
            function.
        width: the units in each of the networks' two hidden layers.
        action_bins: the values of each continuous action to choose from.

    Attributes:
        certificate: Monte Carlo bounds on its score and the optimum from the start, on first use.
    """

    model: StateSampler
    _saved = ("_moves",)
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
        task = Task.of(env)
        super().__init__(task, gamma=gamma, horizon=horizon, average=average, seed=seed)
        self.n = None if n is None else validation.at_most("n", n, 1024)
        if task.is_indexed:
            raise ModelError(
                "This env's observation is a bare index, which says nothing of how states are "
                "alike. Use PooledEVI (pooled-evi), or give the observation as a vector."
            )
        self._take_spaces(task, width, 1000)
        self.model = as_sampler(task, self._criterion, action_bins)
        self._moves = self.model.actions.all_rows
        self._forget()

    def _iterate(self) -> None:
        values, policy, gamma = self._values, self._policy, self.gamma
        progress, relative = min(self.iterations / _ITERATIONS, 1), self._criterion.has_gain
        batch, drawn = self.model.sample(policy, self.n, progress, self.rng)
        self.samples += drawn
        if relative and self.model.terminated:
            raise termination_under_average("FittedEVI")

        # The maximum of noisy backups is biased, so the fitted policy picks the action to value.
        rows, chosen = batch.rows, policy(batch.rows, batch.masks)
        successors = batch.successors_of(chosen)
        values.evaluate_last_layer(
            rows, successors, gamma, relative, min(4 * self.iterations, _MOST_SWEEPS)
        )
        q = batch.backup(values, gamma)
        taken, now = (np.arange(len(q)), chosen), values(rows)
        if relative:
            self.gain = float((q[taken] - now).mean() / batch.durations[taken].mean())
            q -= self.gain * batch.durations
        targets = values.targets(rows, successors, q[taken] - now, gamma)
        if not self._sampled.semi_markov:
            targets = targets.clip(*self._criterion.value_range(*batch.reward_range))
        self._fit(rows, targets, q, progress)

    def _default_budget(self) -> Budget:
        return Budget(iterations=_ITERATIONS)

    def _forget(self) -> None:
        inputs, horizon = spaces.width(self.observation_space), horizon_of(self)
        labels = Encoding.of_labels(self.observation_space)
        encoding = labels if labels.labelled.any() else None
        values, scores, feasible = (
            Network.new((inputs, self.width, outputs), horizon, self.rng, encoding=encoding)
            for outputs in (1, len(self._moves), len(self._moves))
        )
        self._values, self._policy = ValueNetwork(values), PolicyNetwork(scores, feasible)
        self._visited, self.iterations = self._criterion.with_time(np.zeros((0, inputs)), 0), 0
        self.model.forget()

    def _fit(self, rows: Floats, targets: Floats, q: Floats, progress: float) -> None:
        """Fit the values to `targets` and, in parallel, the policy to the action values."""
        streams = map(np.random.default_rng, self.rng.integers(2**63, size=2))
        fit_values = functools.partial(self._fit_values, self._values.fit)
        fits: list[Any] = [fit_values, self._policy.fit]
        jobs = zip(fits, (targets, q), streams, strict=True)
        parallel_map(
            lambda job: job[0](rows, job[1], TrainingSchedule.at(progress), job[2]), list(jobs)
        )
        self._visited = rows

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
            self._warn_of_estimating()
        # In double precision, so that an action does not depend on the rest of its batch.
        with one_blas_thread():
            return np.asarray(self._moves[self._policy(inputs, allowed, np.float64)])

    def _chooser(self) -> tuple[Any, list[str]]:
        # The nodes of a grid are evenly spaced.
        gaps = [np.diff(np.unique(column)).min(initial=np.inf) for column in self._moves.T]
        spacing = None if spaces.is_discrete(self.action_space) else np.array(gaps)
        return ArgmaxPolicy(self._policy.scores, self._moves, spacing), self._needs(
            self._policy.is_masked
        )

    def _usable(self, rows: Floats) -> Bools:
        known = self._allowed(rows)
        return np.ones(len(rows), bool) if known is None else np.asarray(known.any(axis=1))

    def _state(self) -> dict[str, Any]:
        progress = self.model.state_dict() if hasattr(self, "model") else self._progress
        return super()._state() | {"policy": dataclasses.asdict(self._policy), "progress": progress}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._policy = PolicyNetwork.from_saved(state["policy"])
        self._progress = state["progress"]
        if hasattr(self, "model"):
            self.model.load_state_dict(self._progress)
            if "_tables" in self._progress and not self._sampled.expensive:
                self._change_detector.behaviour = None  # it may be that of the model's env
