"""What the empirical algorithms share: how they draw noise, and their criterion's update rule."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from edp_gym import validation
from edp_gym.errors import InfiniteTotalError, naming_states
from edp_gym.learning.agent import Budget
from edp_gym.learning.arguments import too_few_iterations
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.learning.sweep_rules import RULES, Rule
from edp_gym.models.model import Model
from edp_gym.models.noise import SCHEMES, Noise
from edp_gym.models.pools import NoisePool, Pool, TransitionPool, pool_for

_POOLED_ITERATIONS = 10


class EmpiricalAgent(FiniteAgent):
    """An agent that replaces each expectation by a Monte Carlo mean of `n` draws.

    Args:
        n: the draws for each state and action, in each iteration.
        noise: "iid", as in the paper, or "stratified", which spreads the draws evenly.
        initial_values: the paper's v⁰, as an array by state index or one number. 0 by default.
    """

    _rule: Rule | None = None
    _pools = False  # whether it keeps its samples, and solves the empirical model of them all
    _infinite: InfiniteTotalError | None = None

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        n: int = 100,
        noise: str = "iid",
        initial_values: Any = None,
    ) -> None:
        self.n, self.noise = validation.draws("n", n), validation.one_of("noise", noise, SCHEMES)
        super().__init__(
            env,
            gamma=gamma,
            horizon=horizon,
            average=average,
            seed=seed,
            initial_values=initial_values,
        )

    def _cost(self) -> dict[str, float]:
        """The samples that an iteration takes for each unit of a setting, by its name."""
        return {"n": self.model.n_pairs * (1 if self._pools else self._criterion.stages)}

    def misfit(self, samples: int) -> str:
        costs = self._cost()
        each = sum(getattr(self, name) * cost for name, cost in costs.items())
        return too_few_iterations(samples, costs, each)

    def _draw(self, pairs: int) -> Noise:
        """Draw common random numbers for this many state-action pairs, and count the samples."""
        noise = self.model.draw_noise(self.n, self.rng, self.noise)
        self.samples += self.n * pairs
        return noise

    @functools.cached_property
    def _pool(self) -> Pool:
        return pool_for(self.model, self.gamma)

    def _source_of_kept_samples(self) -> Model | None:
        return self.model if self._pools else None

    def _forget(self) -> None:
        self._pool, self.values = pool_for(self.model, self.gamma), 0 * self.values

    @contextlib.contextmanager
    def _solving_the_pool(self) -> Iterator[None]:
        """A total that is infinite in the samples is an error only if it still is at the end."""
        try:
            yield
            self._infinite = None
        except InfiniteTotalError as error:  # an exit may have yet to be drawn
            self._infinite = error

    def _update_rule(self) -> Rule:
        """How the criterion takes in a backup. `gamma` may have changed since the last call."""
        criterion = self._criterion
        if self._rule is None or type(self._rule) is not RULES[type(criterion)]:
            self._rule = RULES[type(criterion)](self.model, criterion)
        self._rule.criterion = criterion
        return self._rule

    @contextlib.contextmanager
    def _updating(self) -> Iterator[Rule]:
        """The rule, working on this agent's tables."""
        rule, by_time = self._rule or self._update_rule(), self._times()
        rule.tables = by_time or [getattr(self, name) for name in self._timed]
        yield rule
        if by_time:
            self._set_times(*rule.tables)
        else:
            vars(self).update(zip(self._timed, rule.tables, strict=True))
        if self.criterion_keywords:
            self.gain = rule.gain

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        if self._rule:
            self._update_rule()
        super()._run(goal, go_on)
        if self._rule:
            self._rule.review()
        if self._infinite:
            state, cause, *cure = self._infinite.args
            with naming_states(self.states.name):
                raise InfiniteTotalError(state, f"in the samples so far, {cause}", *cure)

    def _default_budget(self) -> Budget:
        return Budget(
            iterations=_POOLED_ITERATIONS if self._pools else self._update_rule().sweeps()
        )

    def _state_dict(self) -> dict[str, Any]:
        progress = self._rule and self._update_rule().state_dict()
        pool = {"pool": self._pool.state_dict()} if self._pools and hasattr(self, "model") else {}
        return super()._state_dict() | ({"rule": progress} if progress else {}) | pool

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        super()._load_state_dict(state)
        if "rule" in state["progress"]:
            self._update_rule().load_state_dict(state["progress"]["rule"])
        if self._pools:
            saved = state["progress"]["pool"]
            # The step may be compiled now and not then, or the other way round.
            if not self.model.semi_markov:
                kind: Any = NoisePool if "points" in saved else TransitionPool
                self._pool = kind(self.model)
            self._pool.load_state_dict(saved)
