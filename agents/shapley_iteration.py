"""Shapley's value iteration for zero-sum Markov games (the paper's section 6.2)."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.criterion import Solution
from edp_gym.bellman.criteria.equilibrium import ExactGame
from edp_gym.bellman.operators.matrix_games import STRATEGIES
from edp_gym.errors import ModelError, warn
from edp_gym.learning.exact_agent import ExactAgent
from edp_gym.learning.game_agent import GameAgent


class ShapleyIteration(GameAgent, ExactAgent):
    """Exact minimax value iteration: v(s) ← the value of the matrix game E[r + γ·v(s′)].

    Args:
        strategies: "mixed" gives an equilibrium. "maxmin" and "minmax" are the paper's operators
            over pure actions, in which player 1 or player 2 moves first.
        topological: solve one strongly connected component after another, and stop when best
            responses show both strategies to be optimal. That is one iteration. It is what `solve`
            does, and what ``gamma=1`` always gets.
    """

    _guarantees: tuple[Floats, Floats] | None = None  # of the two strategies, once they are known

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        seed: int | None = None,
        strategies: str = "mixed",
        topological: bool = False,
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
        self._in_one_iteration = topological

    @property
    def _exact(self) -> ExactGame:
        return self.game.exact(self._criterion, self.problem)

    def _iterate(self) -> None:
        stage = self._exact.backup(self.values, self.strategies)
        values, self.policy, self.opponent_policy, gap = stage
        if self._check_convergence(values, gap):
            self.values = values

    def _solved(self) -> Solution:
        self._guarantees = None
        if self._criterion.horizon:
            values, rows, columns, gap = self._exact.induct(self.strategies)
        elif self.strategies == "mixed":
            equilibrium = self._exact.equilibrium(self.tolerance if self._strict else None)
            (values, rows, columns), gap = equilibrium[:3], equilibrium.gap
            self._guarantees = equilibrium[3:]
        else:
            raise ModelError(
                f'strategies="{self.strategies}" cannot go with gamma=1 or topological.'
            )
        self._adopt(values, rows, columns)
        return Solution(values, rows, gap)

    def _finish(self, solution: Solution, capped: bool = False) -> None:
        if self._guarantees is None:
            return super()._finish(solution, capped)
        self.error_bound, size = solution.error, float(np.abs(self.values).max())
        self.converged = solution.error <= (
            self.tolerance if self._strict else 1e-6 * size + self.tolerance
        )
        if not self.converged:
            warn(
                f"What the two strategies guarantee is still up to {solution.error:.3g} apart. "
                "Time ran out, or better ones need probabilities too small to compute with, or "
                "must remember the past. Raise max_seconds, or use a horizon or a lower gamma."
            )

    def _backed_up(self, values: Floats) -> Floats:
        return self._exact.backup(values, self.strategies).values
