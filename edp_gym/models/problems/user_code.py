"""A `Problem`'s functions as they are now, in the form that kernels call: on flat tuples."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.models.problems.packing import Packing, calling
from edp_gym.models.problems.problem import RANDOMNESS_CURE, Problem
from edp_gym.models.spaces.linear_constraints import keeps
from edp_gym.models.user_step import require_no_randomness
from edp_gym.runtime.compiler.capture import Capture, Finished


class _OnFlatTuples(Capture):
    """`python` is the `Problem`'s own way to call `code`, whose errors name the state."""

    def __init__(
        self, code: Capture, python: Callable[..., Any], *packings: Packing, rng: bool
    ) -> None:
        super().__init__(calling(code, *packings, rng=rng))
        self.seeds, self.randomness, self.python = code.seeds, code.randomness, python


class UserCode:
    """Each function is None if the problem lacks it.

    Attributes:
        transition: gives (next state, reward, terminated, duration).
        bounds, constraints, final_reward: give some floats for a state.
        feasible: heeds the bounds and the constraints too.
        feasible_if_constrained: the same, for an action that is known to keep the constraints.
        frame: a capture of what decides the start and the states' actions.
        version: a fingerprint of all the code.
        is_complete: whether that covers all that the code can reach.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._both = problem, (problem.packed_states, problem.packed_actions)
        self._step = Finished(problem.step, problem.finish)
        self.transition = self._transition(self._step, problem.finish)
        of_states = {name: self._of_state(name) for name in problem.state_finishers}
        self.bounds, self.constraints, self.final_reward = of_states.values()
        users_feasible = Capture(problem.feasible or always)
        python = (
            functools.partial(problem.allows, users_feasible.python) if problem.feasible else always
        )
        self.feasible: Capture = _OnFlatTuples(users_feasible, python, *self._both, rng=False)
        named = {"step": self.transition, "feasible": self.feasible} | of_states
        for name, code in named.items():
            if code:
                require_no_randomness(name, code, RANDOMNESS_CURE)
        self.has_obstacle = any(code and code.obstacle for code in named.values())
        if self.bounds:
            self.feasible = Capture(within_bounds(self.bounds, self.feasible, problem))
        self.feasible_if_constrained = self.feasible
        if self.constraints:
            self.feasible = Capture(within_constraints(self.constraints, self.feasible, problem))
        start, feasible = problem.start, self.feasible
        self.frame = Capture(lambda: (start, feasible))
        parts = [code for code in (self.transition, self.frame, self.final_reward) if code]
        self.version = "".join(code.fingerprint for code in parts)
        self.is_complete = all(code.is_complete for code in parts)

    def _transition(self, step: Finished, finish: Any) -> Capture:
        python = functools.partial(self._problem.transition, step.python, finish=finish)
        return _OnFlatTuples(step, python, *self._both, rng=True)

    @functools.cached_property
    def transition_or_ruin(self) -> Capture:
        """As `transition`, but it lets a reward of −∞ through, unless `reward_range` forbids it."""
        if self._problem.reward_range:
            return self.transition
        return self.finished_by(self._problem.finish_or_ruin)

    def finished_by(self, finish: Any) -> Capture:
        """As `transition`, with another reader of the step's result."""
        return self._transition(self._step.finished_by(finish), finish)

    def _of_state(self, name: str) -> Capture | None:
        problem = self._problem
        if (function := getattr(problem, name)) is None:
            return None
        code = Finished(function, problem.state_finishers[name])
        python = functools.partial(problem.at_state, name, code.python)
        return _OnFlatTuples(code, python, problem.packed_states, rng=False)


def always(state: Any, action: Any) -> bool:
    return True


def within_bounds(
    bounds: Callable[..., Any], feasible: Callable[..., Any], problem: Problem
) -> Callable[..., Any]:
    amounts, keeps_to = problem.packed_actions.amounts, problem.keeps_to

    def allowed(state: Any, action: Any) -> bool:
        return keeps_to(bounds(state), amounts(action)) and bool(feasible(state, action))

    return allowed


def within_constraints(
    constraints: Callable[..., Any], feasible: Callable[..., Any], problem: Problem
) -> Callable[..., Any]:
    amounts = problem.packed_actions.amounts

    def allowed(state: Any, action: Any) -> bool:
        is_kept = keeps(constraints(state), np.array(amounts(action)))
        return is_kept and bool(feasible(state, action))

    return allowed
