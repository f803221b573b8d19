"""Modified policy iteration."""

from typing import Any

from edp_gym import validation
from edp_gym.learning.exact_agent import ExactAgent


class ModifiedPolicyIteration(ExactAgent):
    """Exact modified policy iteration, usually the fastest of the exact solvers.

    Each greedy backup is followed by `sweeps` backups of its policy. By default their number
    adapts, and where values spread slowly, Gauss-Seidel rounds take over.
    """

    _sweeps_each = 20

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        tolerance: float | None = None,
        max_iterations: int = 100_000,
        sweeps: int | None = None,
        initial_values: Any = None,
    ) -> None:
        self.sweeps = None if sweeps is None else validation.count("sweeps", sweeps, minimum=0)
        super().__init__(
            env,
            gamma=gamma,
            horizon=horizon,
            average=average,
            seed=seed,
            tolerance=tolerance,
            max_iterations=max_iterations,
            initial_values=initial_values,
        )

    def _iterate(self) -> None:
        backed_up, self.policy = self.problem.greedy_backup(self.values, self.gamma)
        if bracket := self._check_convergence(backed_up):
            self.values = self._criterion.partly_evaluate(
                self.problem, self.policy, bracket, self.tolerance, self.sweeps
            )
