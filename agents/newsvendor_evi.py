"""Empirical value iteration for the newsvendor, on piecewise-linear functions."""

import dataclasses
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.kinds import unchanged
from edp_gym.adapters.task import Task
from edp_gym.adapters.to_env.model_env import NewsvendorEnv
from edp_gym.aliases import Floats, NDArray
from edp_gym.bellman.operators.piecewise import Piecewise
from edp_gym.errors import ModelError
from edp_gym.learning.agent import Agent, Budget
from edp_gym.learning.exporting.choosers import NewsvendorPolicy
from edp_gym.models.newsvendor import NewsvendorModel, OrderRule
from edp_gym.models.noise import SCHEMES


class NewsvendorEVI(Agent):
    """The paper's EVI for edp/Newsvendor-v0, with no grid over levels or orders.

    With no budget, `learn` iterates until γᵏ ≤ 0.001. A sample is one drawn demand.

    Args:
        n: the demands drawn in each iteration.
        noise: "iid", as in the paper, or "stratified".
        prune: each update drops breakpoints while it stays within this distance of the exact
            one. By default 10⁻⁵·‖v⁰‖∞. With 0 it is exact, and may multiply them by n.

    Attributes:
        cost_to_go: the paper's v, with breakpoints `x` and `y`. It is a cost, so it is −`value`.
        rule: gives the order at a level, and prints as a sentence.
        pruning_error: a bound on what pruning has added to the error of `cost_to_go`.
    """

    _saved = ("cost_to_go", "rule", "pruning_error")
    _instead = "QLearning (q-learning) or SAC (sac)"

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.99,
        seed: int | None = None,
        n: int = 100,
        noise: str = "iid",
        prune: float | None = None,
    ) -> None:
        super().__init__(env, gamma=gamma, seed=seed)
        if (core := unchanged(Task.of(env).given, NewsvendorEnv)) is None:
            raise ModelError(
                "NewsvendorEVI needs edp/Newsvendor-v0, with no wrapper that changes it. For "
                "other continuous envs use GridEVI (grid-evi)."
            )
        self.n, self.noise = validation.draws("n", n), validation.one_of("noise", noise, SCHEMES)
        self.problem, self._demand = core.model, core.demand
        self.observation_space, self.action_space = core.observation_space, core.action_space
        self.cost_to_go, self.pruning_error = self.problem.level_cost, 0.0
        self.rule = OrderRule(self.cost_to_go.x[[0, -1]], np.array([-np.inf]))
        default = 1e-5 * float(self.cost_to_go.y.max())
        self.prune = default if prune is None else validation.number("prune", prune, low=0)

    def _iterate(self) -> None:
        demands = self._demand.draw(self.n, self.rng, self.noise)
        self.cost_to_go, self.rule, error = self.problem.backup(
            self.cost_to_go, demands, self.gamma, self.prune
        )
        self.pruning_error = self.gamma * self.pruning_error + error
        self.samples += self.n

    def _finish_learning(self) -> None:
        if self.iterations >= self._criterion.steps():
            demands = self._demand.sources[0].strata(1000)[0]
            self.problem.warn_if_limits_decide(self.rule, demands, self.gamma)

    @property
    def order_up_to(self) -> float | None:
        """The level S if the policy is order-up-to, and None if it is not."""
        return self.rule.order_up_to

    def _default_budget(self) -> Budget:
        return Budget(iterations=self._criterion.steps())

    def _act(self, observations: NDArray, deterministic: bool, t: Any = 0) -> NDArray:
        return self.rule(self.problem.checked_levels(observations))

    def _chooser(self) -> tuple[Any, list[str]]:
        return NewsvendorPolicy(self.rule), []

    def _value(self, observations: NDArray, t: Any = 0) -> Floats:
        return -self.cost_to_go(self.problem.checked_levels(observations[:, 0]))

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"problem": dataclasses.asdict(self.problem)}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.cost_to_go, self.rule = Piecewise(*self.cost_to_go), OrderRule(*self.rule)
        if self._cannot_learn:
            self.problem = NewsvendorModel(**state["problem"])
