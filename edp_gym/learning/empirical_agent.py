"""What the empirical algorithms share: how they draw noise, and their criterion's update rule."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from edp_gym import validation
from edp_gym.learning.agent import Budget
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.learning.sweep_rules import RULES, Rule
from edp_gym.models.noise import SCHEMES, Noise

_FEW_ITERATIONS, _ENOUGH_ITERATIONS = 3, 10


class EmpiricalAgent(FiniteAgent):
    """An agent that replaces each expectation by a Monte Carlo mean of `n` draws.

    Args:
        n: the draws for each state and action, in each iteration.
        noise: "iid", as in the paper, or "stratified", which spreads the draws evenly.
        initial_values: the paper's v⁰, as an array by state index or one number. 0 by default.
    """

    _rule: Rule | None = None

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
        return {"n": self.model.n_pairs * self._criterion.stages}

    def misfit(self, samples: int) -> str:
        costs = self._cost()
        each = sum(getattr(self, name) * cost for name, cost in costs.items())
        if samples >= _FEW_ITERATIONS * each:
            return ""
        least, spare = sum(costs.values()), samples / _ENOUGH_ITERATIONS - sum(costs.values())
        fitting = (
            f"{name}={1 + int(max(spare, 0) / len(costs) / cost)}" for name, cost in costs.items()
        )
        more = "" if spare >= 0 else f" and {_ENOUGH_ITERATIONS * least:,.0f} samples"
        return (
            f"An iteration takes about {each:,.0f} samples, and the budget is {samples:,}. For "
            f"{_ENOUGH_ITERATIONS} iterations, use {', '.join(fitting)}{more}, or else "
            f"{_ENOUGH_ITERATIONS * each:,.0f} samples."
        )

    def _draw(self, pairs: int) -> Noise:
        """Draw common random numbers for this many state-action pairs, and count the samples."""
        noise = self.model.draw_noise(self.n, self.rng, self.noise)
        self.samples += self.n * pairs
        return noise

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

    def _default_budget(self) -> Budget:
        return Budget(iterations=self._update_rule().sweeps())

    def _state_dict(self) -> dict[str, Any]:
        progress = self._rule and self._update_rule().state_dict()
        return super()._state_dict() | ({"rule": progress} if progress else {})

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        super()._load_state_dict(state)
        if "rule" in state["progress"]:
            self._update_rule().load_state_dict(state["progress"]["rule"])
