"""Discounted reward: MacQueen's bounds, policy evaluation and modified policy iteration."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Bracket, Bracketed, Solution, StoppingRule
from edp_gym.bellman.criteria.policy_evaluation import Evaluator
from edp_gym.bellman.operators.expectation import Expectation, change_between
from edp_gym.errors import ModelError


class Discounted(Bracketed):
    """Σ γᵗ·rₜ, with γ below 1."""

    is_discounted = True
    keyword, score_name, tag = "gamma below 1", "discounted return", "eval/return"

    def __init__(self, gamma: float, left_out: float = 1e-3) -> None:
        self.gamma, self._left_out = validation.discount(gamma), left_out
        self.inverse_horizon = 1 - self.gamma

    def accumulated(self, amount: Any) -> Any:
        """What this amount in every step adds up to."""
        return amount / (1 - self.gamma)

    def per_step(self, score: Any) -> Any:
        return score * (1 - self.gamma)

    def lengthened(self) -> "Discounted | None":
        return Discounted(self.gamma, self._left_out / 1000) if self._left_out > 1e-8 else None

    def steps(self, remainder: float | None = None) -> int:
        """The least k ≥ 1 with γᵏ ≤ remainder, which is by default what an episode leaves out."""
        remainder = remainder or self._left_out
        return max(1, int(np.ceil(np.log(remainder) / np.log(self.gamma)))) if self.gamma else 1

    def value_range(self, low: float, high: float) -> tuple[float, float]:
        return self.accumulated(min(low, 0)), self.accumulated(max(high, 0))

    @property
    def remainder(self) -> float:
        return float(self.gamma ** self.steps())

    @property
    def truncation_assumption(self) -> str:
        return (
            f"what follows step {self.steps():,}, where at most {self._left_out:g} of the weight "
            "is left, is like what comes just before"
        )

    def sweeps(self) -> int:
        return self.steps()

    def truncation(self, largest_reward: float, error: float) -> int:
        """The paper's 𝔗: the least with largest_reward · Σ γᵗ < error, over t > 𝔗."""
        if self.accumulated(self.gamma * largest_reward) < error:
            return 0
        return int(np.log(self.per_step(error) / largest_reward) / np.log(self.gamma))

    def bracket(
        self, before: Floats, after: Floats, can_terminate: bool, slack: float = 0.0
    ) -> Bracket:
        low, high, size = change_between(before, after, can_terminate)
        if not self.accumulated(size) < 1e307:
            raise ModelError("The values overflow floating point. Scale the rewards down.")
        reach = self.accumulated(self.gamma)
        resolution = self.accumulated(1e-15 * size) + self.accumulated(slack)
        return Bracket(after, reach * low, reach * high, resolution, can_terminate)

    def stopping_rule(self, tolerance: float, sweeps: int = 1) -> StoppingRule:
        """A rule whose patience is the sweeps that should have halved the error twice."""
        return StoppingRule(tolerance, 20 + self.accumulated(2) / sweeps)

    def evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        chain, evaluator = problem.chain(policy), Evaluator.of(self, problem)
        values = np.zeros(len(policy)) if guess is None else guess
        converged = self.stopping_rule(tolerance, sweeps=200)
        for _ in range(int(self.accumulated(80))):  # each round shrinks the error by γ or more
            bracket = self.bracket(values, chain.backup(values, self.gamma), problem.can_terminate)
            if converged(bracket):
                break
            values = evaluator.refine(chain, bracket, tolerance / 2, 200).estimate
        return self.conclude(bracket, policy)

    def optimise(
        self,
        problem: Expectation,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        problem, converged = problem.for_one_solver(), self.stopping_rule(tolerance, sweeps=20)
        values = np.zeros(len(problem.feasible)) if guess is None else guess
        for _ in range(int(self.accumulated(80))):
            backed_up, policy = problem.greedy_backup(values, self.gamma)
            bracket = self.bracket(values, backed_up, problem.can_terminate)
            if converged(bracket):
                break
            values = self.partly_evaluate(problem, policy, bracket, tolerance)
        return self.conclude(bracket, policy)

    def partly_evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        bracket: Bracket,
        tolerance: float,
        sweeps: int | None = None,
    ) -> Floats:
        chain = problem.chain(policy)
        if sweeps is None:
            goal = max(bracket.width / 20, tolerance / 4)
            return Evaluator.of(self, problem).advance(problem, chain, bracket, goal)
        values = bracket.values
        for _ in range(sweeps):
            values = chain.backup(values, self.gamma)
        return values
