"""Empirical policy iteration (the paper's algorithm 2)."""

import math
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.errors import warn
from edp_gym.learning.agent import Budget
from edp_gym.learning.empirical_agent import EmpiricalAgent


class EPI(EmpiricalAgent):
    """Empirical policy iteration: Monte Carlo policy evaluation, and sampled improvement.

    Args:
        n: the draws for each state-action pair, in each improvement.
        q: the rollouts from each state, in each evaluation.
        truncation_error: rollouts are cut where less than this is left of any return. It is the
            paper's γ. Without a `reward_range`, the largest reward met stands in for the bound.
        epsilon: stop once two successive evaluations differ by at most this in every state.
            With 0 it never stops early.
        max_iterations: the two are noisy and may never agree, so `learn` with no budget stops
            here, and warns.
        initial_policy: the paper's π₀. By default the first feasible action.
    """

    _saved = ("largest_reward",)

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.99,
        seed: int | None = None,
        n: int = 100,
        q: int = 100,
        noise: str = "iid",
        truncation_error: float = 1e-3,
        epsilon: float = 1e-3,
        max_iterations: int = 50,
        initial_policy: Any = None,
    ) -> None:
        self.q = validation.draws("q", q, bytes_each=600)
        self.truncation_error = validation.positive("truncation_error", truncation_error)
        self.epsilon = validation.number("epsilon", epsilon, low=0)
        self.max_iterations = validation.count("max_iterations", max_iterations)
        super().__init__(env, gamma=gamma, seed=seed, n=n, noise=noise)
        if initial_policy is not None:
            self.policy = self.model.checked_policy("initial_policy", initial_policy)
        self.largest_reward = max(map(abs, self.model.reward_range or (0.0,)))

    @property
    def horizon(self) -> int:
        """The paper's 𝔗. A rollout takes 𝔗 + 1 steps."""
        return int(self._criterion.truncation(self.largest_reward, self.truncation_error))

    def misfit(self, samples: int) -> str:
        shorter = f" A larger truncation_error shortens its rollouts of {self.horizon + 1:,} steps."
        return (advice := super().misfit(samples)) and advice + shorter

    def _begin(self) -> None:
        super()._begin()
        self.converged &= self.epsilon >= self.settings.get("epsilon", 0) and self.epsilon > 0
        if "epsilon" in self.settings:
            self.settings["epsilon"] = self.epsilon

    def _iterate(self) -> None:
        previous, values = self.values, self._evaluate()
        noise = self._draw(self.model.n_pairs)
        self.values, (_, self.policy) = values, self.model.greedy_backup(values, noise, self.gamma)
        change = float(np.abs(values - previous).max())
        self.converged = self.iterations > 0 and self.epsilon > 0 and change <= self.epsilon
        if self.epsilon and not self.converged and self.iterations + 1 == self._cap:
            warn(
                f"EPI stopped at its cap of {self.max_iterations} iterations: its last two "
                f"evaluations differ by {change:.3g}, more than epsilon={self.epsilon:g}. They are "
                "noisy, so raise q or epsilon, or give learn a budget."
            )

    def _evaluate(self) -> Floats:
        states, values, steps = self.model.states_in_use(), np.zeros(len(self.values)), 0
        while steps <= self.horizon:  # again only if a larger reward has moved the horizon
            steps = self.horizon + 1
            values[states], samples, largest = self.model.rollouts(
                self.policy, states, self.q, steps, self.gamma, self.rng, self.noise
            )
            self.samples += samples
            self.largest_reward = max(self.largest_reward, largest)
        return values

    def _cost(self) -> dict[str, float]:
        """From a few rollouts, since they may terminate, and the rewards set their length."""
        states, rng = self.model.states_in_use(), np.random.default_rng(0)
        probed = states[:: 1 + len(states) // 8]
        largest = self.model.rollouts(self.policy, probed, 1, 20, self.gamma, rng).largest_reward
        steps = 1 + int(
            self._criterion.truncation(max(largest, self.largest_reward), self.truncation_error)
        )
        drawn = self.model.rollouts(self.policy, probed, 1, steps, self.gamma, rng).samples
        return super()._cost() | {"q": drawn * len(states) / len(probed)}

    def _default_budget(self) -> Budget:
        return Budget(iterations=self.max_iterations)

    def _goal(self, samples: int | None, iterations: int | None) -> Budget:
        goal = super()._goal(samples, iterations)
        self._cap = goal.iterations if samples is None and iterations is None else math.inf
        return goal
