"""Synchronous Q-learning."""

from typing import Any

import numpy as np

from edp_gym.learning.agent import Budget
from edp_gym.learning.empirical_agent import EmpiricalAgent
from edp_gym.learning.step_sizes import schedule, step_size


class SyncQLearning(EmpiricalAgent):
    """Synchronous Q-learning: each iteration updates every state-action pair from fresh draws.

    With no budget, `learn` makes 100 times as many iterations as `EVI` would.

    Args:
        n: the draws behind each update.
        step_size, exponent: as for `QLearning`, with k the iteration.
    """

    _saved = ("q",)

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.99,
        seed: int | None = None,
        n: int = 1,
        noise: str = "iid",
        step_size: str | float = "rescaled",
        exponent: float = 0.6,
    ) -> None:
        super().__init__(env, gamma=gamma, seed=seed, n=n, noise=noise)
        self._schedule = schedule(step_size, self._criterion, exponent)
        self.q = np.zeros(self.feasible.shape)

    def _iterate(self) -> None:
        target = self.model.action_values(self.values, self._draw(self.model.n_pairs), self.gamma)
        rate = step_size(self._schedule, self.iterations + 1)
        self.q += rate * np.where(target > -np.inf, target - self.q, 0)
        self.policy = np.where(self.feasible, self.q, -np.inf).argmax(axis=1)
        self.values = self.q[np.arange(len(self.q)), self.policy]

    def _default_budget(self) -> Budget:
        return Budget(iterations=100 * super()._default_budget().iterations)
