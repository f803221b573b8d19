"""What the empirical algorithms share: a sample size and a way to draw it."""

from typing import Any

from edp_gym import validation
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.models.noise import SCHEMES, Noise


class EmpiricalAgent(FiniteAgent):
    """An agent that replaces each expectation by a Monte Carlo mean of `n` draws.

    Args:
        n: the draws for each state and action, in each iteration.
        noise: "iid", as in the paper, or "stratified", which spreads the draws evenly.
        initial_values: the paper's v⁰, as an array by state index or one number. 0 by default.
    """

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

    def _draw(self, pairs: int) -> Noise:
        """Draw common random numbers for this many state-action pairs, and count the samples."""
        noise = self.model.draw_noise(self.n, self.rng, self.noise)
        self.samples += self.n * pairs
        return noise
