"""The plug-in estimate (Azar, Munos and Kappen, 2013), grown one round at a time."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.errors import InfiniteTotalError, naming_states
from edp_gym.learning.agent import Budget
from edp_gym.learning.empirical_agent import EmpiricalAgent
from edp_gym.models.model import Model
from edp_gym.models.pools import NoisePool, Pool, TransitionPool, pool_for


class PooledEVI(EmpiricalAgent):
    """Model-based EVI that keeps its samples, and so has no noise floor. It suits slow simulators.

    An iteration draws `n` more samples of each state-action pair, and solves the empirical model
    of all the samples so far from a warm start. With no budget, `learn` makes 10 iterations.
    """

    _criteria = EVERY_CRITERION
    _semi_markov = True
    _infinite: InfiniteTotalError | None = None

    @functools.cached_property
    def _pool(self) -> Pool:
        return pool_for(self.model, self.gamma)

    def _source_of_kept_samples(self) -> Model:
        return self.model

    def _forget(self) -> None:
        self._pool, self.values = pool_for(self.model, self.gamma), 0 * self.values

    def _begin(self) -> None:
        super()._begin()
        if getattr(self._pool, "gamma", self.gamma) != self.gamma:  # it has discounted durations
            self._forget()

    def _iterate(self) -> None:
        self._pool.add(self._draw(self.model.n_pairs))
        guess = np.nan_to_num(self.values) * bool(self.iterations)  # it sets the accuracy too
        try:
            self._take(self._pool.solve(self._criterion, guess))
            self._infinite = None
        except InfiniteTotalError as error:  # unless an exit has yet to be drawn
            self._infinite = error

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        super()._run(goal, go_on)
        if self._infinite:
            state, cause = self._infinite.args
            with naming_states(self.states.name):
                raise InfiniteTotalError(state, f"in the samples so far, {cause}")

    def _default_budget(self) -> Budget:
        return Budget(iterations=10)

    def _state_dict(self) -> dict[str, Any]:
        progress = {"pool": self._pool.state_dict()} if hasattr(self, "model") else {}
        return super()._state_dict() | progress

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        super()._load_state_dict(state)
        saved = state["progress"]["pool"]
        # The step may be compiled now and not then, or the other way round.
        if not self.model.semi_markov:
            kind: Any = NoisePool if "points" in saved else TransitionPool
            self._pool = kind(self.model)
        self._pool.load_state_dict(saved)
