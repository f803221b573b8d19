"""Shapley's value iteration for zero-sum Markov games (the paper's section 6.2)."""

from typing import Any

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.criterion import Solution
from edp_gym.bellman.operators.matrix_games import STRATEGIES
from edp_gym.learning.exact_agent import ExactAgent
from edp_gym.learning.game_agent import GameAgent
from edp_gym.models.game import GAME_CRITERIA


class ShapleyIteration(GameAgent, ExactAgent):
    """Exact minimax value iteration: v(s) ← the value of the matrix game E[r + γ·v(s′)].

    Args:
        strategies: "mixed" gives an equilibrium. "maxmin" and "minmax" are the paper's operators
            over pure actions, in which player 1 or player 2 moves first.
    """

    _criteria = GAME_CRITERIA

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        seed: int | None = None,
        strategies: str = "mixed",
        tolerance: float | None = None,
        max_iterations: int = 100_000,
        initial_values: Any = None,
    ) -> None:
        self.strategies = validation.one_of("strategies", strategies, STRATEGIES)
        super().__init__(
            env,
            gamma=gamma,
            horizon=horizon,
            seed=seed,
            tolerance=tolerance,
            max_iterations=max_iterations,
            initial_values=initial_values,
        )

    def _iterate(self) -> None:
        stage = self.game.backup(self.problem, self.values, self.gamma, self.strategies)
        values, self.policy, self.opponent_policy, gap = stage
        if self._check_convergence(values, gap):
            self.values = values

    def _solved(self) -> Solution:
        values, rows, columns, gap = self.game.induct(
            self.problem, self._criterion, self.strategies
        )
        self._set_times(values, rows, columns)
        return Solution(values, rows, gap)

    def _backed_up(self, values: Floats) -> Floats:
        return self.game.backup(self.problem, values, self.gamma, self.strategies).values
