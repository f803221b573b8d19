"""Empirical value iteration for zero-sum Markov games (the paper's algorithm 4)."""

from typing import Any

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.bellman.operators.matrix_games import STRATEGIES, solve_stages
from edp_gym.errors import ModelError
from edp_gym.learning.empirical_agent import EmpiricalAgent
from edp_gym.learning.game_agent import GameAgent


class MinimaxEVI(GameAgent, EmpiricalAgent):
    """Minimax EVI: v(s) ← the value of the matrix game of the means of r + γ·v(ψ(s, a, b, ξᵢ)).

    `strategies` is as for `ShapleyIteration`, and `n` and `noise` as for `EVI`.

    Args:
        pooled: keep the draws, and in each iteration solve the empirical game of them all, as
            `PooledEVI` does. ``gamma=1`` always gets that, since fresh noise would never be
            forgotten.
    """

    _fixed_settings = (*EmpiricalAgent._fixed_settings, "pooled")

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
        pooled: bool = False,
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
        self._pools = pooled or self._criterion.needs_termination
        if self._pools and strategies != "mixed":
            raise ModelError(
                f'strategies="{strategies}" needs gamma below 1 or a horizon, and no pooling.'
            )

    def _iterate(self) -> None:
        if self._pools:
            self._pool.add(self._draw(self.model.n_pairs))
            with self._solving_the_pool():
                self._adopt(
                    *self.game.exact(self._criterion, self._pool.expectation()).equilibrium()[:3]
                )
            return
        with self._updating() as rule:
            rule.sweep(self._backup)

    def _backup(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        q = self.model.action_values(values, self._draw(self.model.n_pairs), self.gamma)
        return solve_stages(q, self.game.players, self.strategies, self.states.name)[:3]
