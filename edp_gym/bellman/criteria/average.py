"""Average reward: Odoni's bounds, and relative value iteration made aperiodic."""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.bellman.criteria.criterion import Bracket, Bracketed, Solution, StoppingRule
from edp_gym.bellman.criteria.policy_evaluation import Evaluator
from edp_gym.bellman.operators.expectation import Expectation, PairTable, change_between
from edp_gym.errors import ModelError

# The step size of Schweitzer's aperiodicity transformation, which gives every state a self-loop.
# Nearer to 1 is faster on aperiodic chains, and damps periodic ones less.
_STEP_SIZE = 0.85
# Sweeps give way to linear solves once this many have not halved the error.
_STALL_SWEEPS = 150
# The steps of a simulated episode at first, and at most. A quarter of them is the burn-in.
_EPISODE_STEPS, _MOST_STEPS = 2000, 128_000


def hann(t: Any, first: int, stop: int) -> Any:
    """A Hann window. With sharp ends, a weekly cycle's odd days would bias the mean."""
    span = stop - first
    return ((first <= t) & (t < stop)) * 2 * np.sin(np.pi * (t - first) / span) ** 2 / span


class _GainBracket(Bracket):
    @property
    def estimate(self) -> Floats:
        return self.values

    @property
    def error(self) -> float:
        return self.width / 2 + self.resolution


class Average(Bracketed):
    """The long-run reward per step. After termination, every step pays 0."""

    gamma, inverse_horizon, has_gain = 1.0, 0.1, True
    keyword, score_name, tag = "average=True", "gain", "eval/gain"

    def __init__(self, steps: int = _EPISODE_STEPS) -> None:
        self._steps = steps

    @property
    def keywords(self) -> dict[str, Any]:
        return {"average": True}

    def per_step(self, score: Any) -> Any:
        return score

    def steps(self) -> int:
        return self._steps

    def lengthened(self) -> "Average | None":
        return Average(4 * self._steps) if self._steps < _MOST_STEPS else None

    def score_range(self, low: float, high: float) -> tuple[float, float]:
        return min(low, 0), max(high, 0)

    def weight(self, t: Any) -> Any:
        return hann(t, self._steps // 4, self._steps)

    def value_range(self, low: float, high: float) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def truncation_assumption(self) -> str:
        return f"the chain settles within {self._steps // 4:,} steps, as it was seen to"

    def sweeps(self) -> int:
        return 1000

    def size(self, before: Floats, after: Floats) -> float:
        return float(np.abs(after - before).max())

    def bracket(
        self, before: Floats, after: Floats, can_terminate: bool, slack: float = 0.0
    ) -> Bracket:
        """Every state's best gain, and the greedy policy's, is within the range of T·v − v."""
        low, high, size = change_between(before, after, can_terminate)
        if not size < 1e307:
            raise ModelError("The values overflow floating point. Scale the rewards down.")
        values = before + _STEP_SIZE * (after - before)
        values -= 0 if can_terminate else values[0]
        return _GainBracket(values, low, high, 1e-15 * size + slack, can_terminate)

    def conclude(self, bracket: Bracket, policy: NDArray) -> Solution:
        gains = np.full(len(policy), (bracket.low + bracket.high) / 2)
        return Solution(bracket.values, policy, bracket.error, gains)

    def stopping_rule(self, tolerance: float, sweeps: int = 1) -> StoppingRule:
        return StoppingRule(tolerance, 3 + 20 / sweeps, max(_STALL_SWEEPS / sweeps, 5))

    def evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        chain, converged = problem.chain(policy), self.stopping_rule(tolerance, sweeps=50)
        values, evaluator = (
            np.zeros(len(policy)) if guess is None else guess,
            Evaluator.of(self, problem),
        )
        while not converged.stalled and not problem.can_terminate:
            bracket = self.bracket(values, chain.backup(values, 1.0), False)
            if converged(bracket):
                return self.conclude(bracket, policy)
            values = evaluator.refine(chain, bracket, tolerance, 50).values
        return _solve_multichain(problem.enumerated_chain(policy), values, tolerance)

    def optimise(
        self,
        problem: Expectation,
        tolerance: float,
        guess: Floats | None = None,
    ) -> Solution:
        problem, converged = problem.for_one_solver(), self.stopping_rule(tolerance, sweeps=20)
        values = np.zeros(len(problem.feasible)) if guess is None else guess
        while not converged.stalled and not problem.can_terminate:
            backed_up, policy = problem.greedy_backup(values, 1.0)
            bracket = self.bracket(values, backed_up, False)
            if converged(bracket):
                return self.conclude(bracket, policy)
            values = self.partly_evaluate(problem, policy, bracket, tolerance)
        return _solve_multichain(problem.enumerated(problem.feasible), values, tolerance)

    def partly_evaluate(
        self,
        problem: Expectation,
        policy: Ints,
        bracket: Bracket,
        tolerance: float,
        sweeps: int | None = None,
    ) -> Floats:
        chain, goal = problem.chain(policy), max(bracket.width / 20, tolerance / 4)
        if sweeps is None:
            return Evaluator.of(self, problem).refine(chain, bracket, goal, 20).values
        for _ in range(sweeps):
            bracket = self.bracket(
                bracket.values, chain.backup(bracket.values, 1.0), bracket.can_terminate
            )
        return bracket.values


def _solve_multichain(table: PairTable, guess: Floats, tolerance: float) -> Solution:
    """Solve as a multichain MDP, where gains differ between states or mixing is slow."""
    from edp_gym.bellman.operators.undiscounted import best_gains

    values, actions, gains, error = best_gains(table, guess, tolerance)
    return Solution(values - (0 if table.endings.any() else values[0]), actions, error, gains)
