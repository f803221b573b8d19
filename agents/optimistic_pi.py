"""Optimistic policy iteration (Tsitsiklis, 2002)."""

from typing import Any

from edp_gym.learning.step_sizes import schedule, step_size

from .epi import EPI


class OptimisticPI(EPI):
    """Optimistic policy iteration: the values take a step towards greedy Monte Carlo returns.

    Tsitsiklis finds the greedy policy from the probabilities. Here it comes from `n` draws, as in
    `EPI`. With no budget, `learn` makes 50 iterations.

    Args:
        q: the rollouts from each state, in each iteration.
        step_size, exponent: as for `QLearning`, with k the iteration.
    """

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.99,
        seed: int | None = None,
        n: int = 100,
        q: int = 1,
        noise: str = "iid",
        truncation_error: float = 1e-3,
        step_size: str | float = "harmonic",
        exponent: float = 0.6,
    ) -> None:
        super().__init__(
            env, gamma=gamma, seed=seed, n=n, q=q, noise=noise, truncation_error=truncation_error
        )
        self._schedule = schedule(step_size, self._criterion, exponent)

    def _iterate(self) -> None:
        noise = self._draw(self.model.n_pairs)
        _, self.policy = self.model.greedy_backup(self.values, noise, self.gamma)
        rate = step_size(self._schedule, self.iterations + 1)
        self.values += rate * (self._evaluate() - self.values)
