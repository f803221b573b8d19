"""Empirical value iteration for zero-sum Markov games (the paper's algorithm 4)."""

from typing import Any

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.bellman.operators.matrix_games import STRATEGIES
from edp_gym.learning.empirical_agent import EmpiricalAgent
from edp_gym.learning.game_agent import GameAgent
from edp_gym.models.game import GAME_CRITERIA


class MinimaxEVI(GameAgent, EmpiricalAgent):
    """Minimax EVI: v(s) ← the value of the matrix game of the means of r + γ·v(ψ(s, a, b, ξᵢ)).

    `strategies` is as for `ShapleyIteration`, and the rest as for `EVI`.
    """

    _criteria = GAME_CRITERIA

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        seed: int | None = None,
        n: int = 100,
        noise: str = "iid",
        strategies: str = "mixed",
        initial_values: Any = None,
    ) -> None:
        self.strategies = validation.one_of("strategies", strategies, STRATEGIES)
        super().__init__(
            env,
            gamma=gamma,
            horizon=horizon,
            seed=seed,
            n=n,
            noise=noise,
            initial_values=initial_values,
        )

    def _iterate(self) -> None:
        with self._updating() as rule:
            rule.sweep(self._backup)

    def _backup(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        q = self.model.action_values(values, self._draw(self.model.n_pairs), self.gamma)
        return self.game.solve_stage(q, self.strategies)[:3]
