"""What the exact solvers share: the stopping rule and the cap."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from edp_gym import deadline, validation
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.bellman.criteria.criterion import Bracket, Bracketed, Solution
from edp_gym.bellman.criteria.exact_scores import default_tolerance, optimum
from edp_gym.bellman.operators.matrix import WithDeadEnds
from edp_gym.errors import naming_states, warn
from edp_gym.learning.agent import Budget
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.models.model import Model


class ExactAgent(FiniteAgent):
    """An exact solver, which iterates until ‖values − v*‖∞ ≤ `tolerance`. It draws no samples.

    Under ``average=True`` the tolerance is for the gain, and linear solves take over if sweeps
    stall. Under a horizon or ``gamma=1``, the criterion's own method is the one iteration.

    A state is worth −∞ if every policy risks a dead end from it: a state with no feasible action, a
    reward of −∞ or, under ``gamma=1``, costs that never stop. That is an error only at the start.

    Args:
        tolerance: by default 10⁻¹⁰ of a typical reward, or as little as floating point resolves.
        max_iterations: a cap on each call to `learn` that is given no `iterations`.

    Attributes:
        error_bound: a bound on ‖values − v*‖∞, or on the error of `gain`. ∞ until it has stopped.
    """

    access = "tables"
    _saved: ClassVar[tuple[str, ...]] = ("error_bound",)
    _criteria, _semi_markov = EVERY_CRITERION, True
    _sweeps_each: ClassVar[int] = 1  # about how many sweeps an iteration is worth
    _in_one_iteration = False  # whether it leaves all to `_solved`, under any criterion
    _errors: tuple[float, ...] = ()  # of the first bracket, and of the latest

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
        initial_values: Any = None,
        initial_policy: Any = None,
    ) -> None:
        self._strict = tolerance is not None
        given = None if tolerance is None else validation.positive("tolerance", tolerance)
        self.max_iterations = validation.count("max_iterations", max_iterations)
        super().__init__(
            env,
            gamma=gamma,
            horizon=horizon,
            average=average,
            seed=seed,
            initial_values=initial_values,
            initial_policy=initial_policy,
        )
        self._source = self.model.expectation()
        self.tolerance = given or default_tolerance(self._source.typical_rewards())
        self._asked = self.gamma, self.tolerance
        self.problem, self.error_bound = self._source.for_one_solver(), math.inf

    def _make_model(self, task: Task) -> Model:
        return task.exact_model()

    def _begin(self) -> None:
        super()._begin()
        source, self._source = self._source, self.model.expectation()
        self._strict |= self._asked[1] != self.tolerance
        if source is not self._source:
            self.problem, self.converged = self._source.for_one_solver(), False
            self.values = np.where(np.isfinite(self.values), self.values, 0)
            if not self._strict:
                self.tolerance = default_tolerance(self._source.typical_rewards())
        if self._asked != (self.gamma, self.tolerance):
            self._asked, self.converged = (self.gamma, self.tolerance), False
        if not self.converged:
            self.error_bound = math.inf

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        with naming_states(self.states.name):
            criterion = self._criterion
            plain = self.problem.durations is None and not isinstance(self.problem, WithDeadEnds)
            if isinstance(criterion, Bracketed) and plain and not self._in_one_iteration:
                self._settled = criterion.stopping_rule(self.tolerance, self._sweeps_each)
                super()._run(goal, go_on)
            else:
                self._finish(self._solved())
                self.iterations += 1
                go_on()

    def _solved(self) -> Solution:
        solution = optimum(
            self._criterion, self.problem, self.model.start, self.tolerance, self.values
        )
        if not (lost := np.isneginf(solution.values)).any():
            return solution
        return solution._replace(
            policy=np.where(lost, self.feasible.argmax(axis=1), solution.policy)
        )

    def _restore(self, state: dict[str, Any]) -> None:
        """A saved answer may not fit the env or the tolerance that it is loaded with."""
        super()._restore(state)
        if self.converged and not self._cannot_learn:
            if self._residual() > 2 * self.error_bound:
                self.converged, self.error_bound = False, math.inf
                self._drop_certificate()
            elif self._strict:
                self.converged = self.error_bound <= self.tolerance

    def _residual(self) -> float:
        """How far the saved answer is from solving this env's equations."""
        if not np.isfinite(self.values).all() or self.problem.durations is not None:
            now, saved = self._solved(), self.values if self.gain is None else self.gain
            saved, finite = saved + 0 * np.isnan(self.values), np.isfinite(now.scores)
            if not np.array_equal(np.isfinite(self.values), finite):
                return math.inf
            return float(np.abs(now.scores[finite] - saved[finite]).max() - now.error)
        if self.gain is not None and (np.ndim(self.gain) or self.problem.can_terminate):
            return math.inf  # no one backup tells
        ahead = self._times()[0][1:] if self._times() else [self.values]
        backed_up = self._backed_up(
            ahead[0] if len(ahead) else 0 * self.values + self._criterion.final
        )
        rounding = 1e-15 * np.abs(backed_up).max() * (self.gamma == 1)
        return float(np.abs(backed_up - self.values - (self.gain or 0)).max() - rounding)

    def _backed_up(self, values: Floats) -> Floats:
        return self.problem.greedy_backup(values, self.gamma)[0]

    def _default_budget(self) -> Budget:
        return Budget(iterations=self.max_iterations)

    def _goal(self, samples: int | None, iterations: int | None) -> Budget:
        """No samples are drawn, so a budget of them does not bind."""
        self._cap = self.iterations + self.max_iterations if iterations is None else math.inf
        return super()._goal(None, iterations)

    def fraction_done(self, first: Budget, goal: Budget) -> float:
        """The share of the digits that have been gained."""
        began, now = (math.log(max(e / self.tolerance, 1)) for e in self._errors or (1, 1))
        return max(super().fraction_done(first, goal), 0.99 * (1 - now / began) if began else 0)

    def has_work_left(self, goal: Budget) -> bool:
        return super().has_work_left(goal) and self.error_bound == math.inf

    def _check_convergence(self, backed_up: Floats, slack: float = 0.0) -> Bracket | None:
        """Given T·values: finish and return None if that settles v*, or else return the bracket.

        `slack` bounds any error in T·values beyond rounding.
        """
        criterion: Bracketed = self._criterion
        bracket = criterion.bracket(self.values, backed_up, self.problem.can_terminate, slack)
        self._errors = (self._errors or [bracket.error])[0], bracket.error
        if self._settled(bracket):
            self._finish(criterion.conclude(bracket, self.policy))
        elif self._settled.stalled:
            self._finish(self._solved())
        elif self.iterations + 1 >= self._cap or deadline.has_passed():
            self._finish(criterion.conclude(bracket, self.policy), capped=True)
        else:
            if self.criterion_keywords:  # so that a gain can be read at any point
                self.gain = (bracket.low + bracket.high) / 2
            return bracket
        return None

    def _terminates_with_zero_gain(self) -> bool:
        if not self.problem.can_terminate or np.abs(self.gain).max() > self.error_bound:
            return False
        chain = self.problem.enumerated_chain(self.policy)
        return bool(chain.endings[self.feasible.any(axis=1)].any())

    def _finish(self, solution: Solution, capped: bool = False) -> None:
        self._take(solution)
        self.error_bound = solution.error
        used = self.feasible.any(axis=1) & np.isfinite(solution.scores)
        if solution.gains is not None:
            gain = np.broadcast_to(self.gain, used.shape)
            self.error_bound += float(np.abs(gain[used] - solution.gains[used]).max())
            if self._terminates_with_zero_gain():
                warn(
                    "Episodes end, so the gain is 0, and any policy that ends them is as good as "
                    "another. For the total reward of an episode, use gamma=1."
                )
        # With no discount, a chain that is slow to terminate or mix can cost most of the digits.
        resolved = not capped and (
            self.gamma < 1 or solution.error <= 1e-6 * np.abs(solution.scores[used]).max()
        )
        self.converged = bool(self.error_bound <= self.tolerance or (resolved and not self._strict))
        if not self.converged:
            cause, cure = "the limit of floating point", "tolerance"
            if capped and deadline.has_passed():
                cause, cure = "its time limit", "max_seconds"
            elif capped:
                cause, cure = f"its cap of {self.max_iterations:,} iterations", "max_iterations"
            what = "values within {} of v*" if solution.gains is None else "a gain within {}"
            warn(
                f"{type(self).__name__} did not converge: it stopped at {cause}, with "
                f"{what.format(f'{solution.error:.3g}')} rather than {self.tolerance:g}. "
                f"Raise {cure}."
            )
