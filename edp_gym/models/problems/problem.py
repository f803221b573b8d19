"""`Problem`, a user's definition of an MDP, and one checked transition of it in Python."""

import copy
import difflib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.errors import ModelError, describe, shown, warn
from edp_gym.models.problems.outcomes import (
    Finish,
    Rules,
    bounds_finisher,
    constraints_finisher,
    ending_at_minus_infinity,
    fault_in,
    fault_in_constraints,
    finisher,
    finite,
)
from edp_gym.models.problems.packing import Packing
from edp_gym.models.simulation.metrics import Objective
from edp_gym.models.spaces import linear_constraints
from edp_gym.models.spaces.domains import is_number
from edp_gym.models.spaces.projection import pulled_back
from edp_gym.models.spaces.variables import Variables
from edp_gym.models.user_step import require_no_randomness
from edp_gym.runtime.compiler.bytecode import compared_strings
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.rng.enumerating import UNLIKE_ITS_REPLAY, EnumeratingRng, replay
from edp_gym.runtime.rng.generator import StepGenerator
from edp_gym.runtime.rng.lazy_uniform import LazyUniform, NotDiscreteError
from edp_gym.runtime.rng.methods import RngMethods

RANDOMNESS_CURE = "Take all randomness from rng."
_FUNCTIONS = {
    "step": ("state", "action", "rng"),
    "start": ("rng",),
    "feasible": ("state", "action"),
    "action_bounds": ("state",),
    "action_constraints": ("state",),
    "final_reward": ("state",),
}


class Problem:
    """A Markov decision process (MDP) given by ``step(state, action, rng)``, over named variables.

    A *domain* is a `range`, an `Interval`, a list of strings or of numbers, an `Enum` class,
    `bool`, an `Array`, or a list of domains for a tuple.

    Args:
        step: returns ``(next_state, reward)``, then `terminated` if episodes end, and then perhaps
            a dict of its metrics, which is the env's `info`. The next state is ignored on
            termination. `rng` is a NumPy `Generator`, and must be the only source of randomness.
        states, actions: a domain, or a dict of named domains, which `step` gets as a named tuple.
        start: a state, or a function of `rng` that gives one. Uniform by default. If it is given
            and the draws are discrete, only the reachable states are enumerated.
        feasible: a function of (state, action) that says whether the action is allowed.
        reward_range: (lowest, highest) of any reward. A reward outside it is an error.
        action_bounds: a function of the state that gives (low, high), both included. Each is shaped
            like an action, or broadcasts to one. `feasible` is asked only about those within.
        action_constraints: a function of the state that gives (A, low, high), for ``low <= A @
            action <= high`` over the action's entries in order. A is one row, or several that share
            no entry. Equal limits make an equation. It narrows `action_bounds`.
        final_reward: a function of the state, which is paid when a horizon is reached.
        duration: the name of the metric that says how long the step took, in a semi-Markov decision
            process. A gain is then per unit of time, and what follows a step is discounted by
            ``gamma ** duration``.

    >>> def step(state, order, rng):
    ...     demand = rng.poisson(5)
    ...     left = max(state.stock - demand, 0)
    ...     cost = left + 4 * max(demand - state.stock, 0)
    ...     return (min(left + state.arriving, 30), order), -cost
    >>> shop = Problem(step, {"stock": range(31), "arriving": range(13)}, actions=range(13))
    """

    _objective: Objective | None = None
    action_constraints: Callable[[Any], Any] | None = None

    def __init__(
        self,
        step: Callable[..., Any],
        states: Any,
        actions: Any,
        *,
        start: Any = None,
        feasible: Callable[[Any, Any], Any] | None = None,
        reward_range: tuple[float, float] | None = None,
        action_bounds: Callable[[Any], Any] | None = None,
        action_constraints: Callable[[Any], Any] | None = None,
        final_reward: Callable[[Any], Any] | None = None,
        duration: str | None = None,
    ) -> None:
        words = parameter_words("step", step, "state", "action", "rng")
        self.step, self.start, self.feasible = step, start, feasible
        self.action_bounds, self.final_reward, self.duration = action_bounds, final_reward, duration
        self.action_constraints = action_constraints
        self.states = Variables(states, words[0], "states")
        self.actions = Variables(actions, words[1], "actions")
        if not action_bounds and not np.isfinite([self.actions.low, self.actions.high]).all():
            raise ModelError(
                "An action has an infinite Interval. Give it finite ends, or give action_bounds."
            )
        if not isinstance(duration, str | None):
            raise ModelError(
                f'duration is the name of a metric, such as "hours", not {shown(duration)}. End '
                'the result of step with a dict of it, as {"hours": 2.5}.'
            )
        self.reward_range = None
        if reward_range is not None:
            self.reward_range = validation.interval("reward_range", reward_range)
        if start is not None and not callable(start):
            self.states.row(start, "start")
        elif start is None and not np.isfinite([self.states.low, self.states.high]).all():
            raise ModelError(
                "A state has an infinite Interval, so no start is uniform. Give start."
            )
        for name, parameters in _FUNCTIONS.items():
            function = getattr(self, name)
            if callable(function) or (function is not None and name != "start"):
                self.check_function(name, function, parameters)

    def check_function(self, name: str, function: Any, parameters: Sequence[str]) -> None:
        parameter_words(name, function, *parameters)
        require_no_randomness(name, Capture(function), RANDOMNESS_CURE)
        self._warn_of_misspelling(name, compared_strings(function))

    def _warn_of_misspelling(self, name: str, compared: set[str]) -> None:
        """A test for a label that no variable has is never true, and raises no error."""
        columns = self.states.columns + self.actions.columns
        labels = [value for column in columns for value in column.values if type(value) is str]
        for text in sorted(compared.difference(labels)):
            for label in difflib.get_close_matches(text, labels, 1, 0.7):
                if label not in compared:
                    warn(
                        f"{name} tests for {text!r}, which is not a label. Did you mean {label!r}?"
                    )

    @functools.cached_property
    def packed_states(self) -> Packing:
        return Packing(self.states)

    @functools.cached_property
    def packed_actions(self) -> Packing:
        return Packing(self.actions)

    @property
    def _rules(self) -> Rules:
        return Rules(self.states, self.reward_range, self.duration, self._objective)

    def with_objective(self, objective: Objective) -> "Problem":
        """The same dynamics, with a reward that weighs the step's metrics."""
        other = copy.copy(self)
        other._objective, other.reward_range = objective, None
        other.final_reward = self.final_reward if objective.reward else None
        return other

    @functools.cached_property
    def finish(self) -> Finish:
        return finisher(self.packed_states, self._rules)

    @functools.cached_property
    def finish_or_ruin(self) -> Finish:
        return ending_at_minus_infinity(self.finish, self.packed_states.example)

    def first_row(self, rng: Any) -> Floats:
        if self.start is None:
            return self.states.sample(rng)
        try:
            state = self.start(_generator(rng)) if callable(self.start) else self.start
        except NotDiscreteError:
            raise
        except Exception as error:
            raise ModelError(f"start failed: {describe(error)}.") from error
        _refuse_pending(state)
        return self.states.row(state, "start")

    # The methods below call the user's functions in Python, on rows or flat tuples.

    def transition(
        self, step: Callable[..., Any], state: Any, action: Any, rng: Any, finish: Any = None
    ) -> Any:
        """(flat next state, reward, terminated, duration), or an error in the user's words."""
        finish = finish or self.finish
        outcome = self._transition(step, finish, state, action, _generator(rng))
        path = replay(rng) if type(rng) is EnumeratingRng else None
        if path and self._transition(step, finish, state, action, StepGenerator(path)) != outcome:
            raise NotDiscreteError(UNLIKE_ITS_REPLAY)
        return outcome

    def _transition(self, step: Any, finish: Any, state: Any, action: Any, rng: Any) -> Any:
        try:
            outcome = step(self.packed_states.build(state), self.packed_actions.build(action), rng)
        except NotDiscreteError:
            raise
        except Exception as error:
            where = self.pair_name(state, action)
            ruin = " For a reward of log 0, return -math.inf." * ("math domain" in str(error))
            raise ModelError(f"step failed from {where}: {describe(error)}.{ruin}") from error
        try:
            return finish(outcome)
        except NotDiscreteError:
            raise
        except Exception:  # `suppress` would slow every step
            pass
        _refuse_pending(outcome[:3] if isinstance(outcome, tuple) else outcome)
        raise fault_in(outcome, self._rules, self.pair_name(state, action))

    def allows(self, feasible: Callable[..., Any], state: Any, action: Any) -> bool:
        try:
            verdict = feasible(self.packed_states.build(state), self.packed_actions.build(action))
        except Exception as error:
            where = self.pair_name(state, action)
            raise ModelError(f"feasible failed at {where}: {describe(error)}.") from error
        if not is_number(verdict):
            where, cure = self.pair_name(state, action), " Use all." * hasattr(verdict, "all")
            raise ModelError(
                f"feasible must return True or False, not {shown(verdict)} ({where}).{cure}"
            )
        return bool(verdict)

    def at_state(self, name: str, function: Callable[..., Any], state: Any) -> tuple[float, ...]:
        """The result of a function of the state alone, as `state_finishers` makes it."""
        try:
            result = function(self.packed_states.build(state))
        except Exception as error:
            where = self.states.describe(state)
            raise ModelError(f"{name} failed at {where}: {describe(error)}.") from error
        if name == "action_constraints" and (fault := fault_in_constraints(result, self.actions)):
            raise ModelError(f"At {self.states.describe(state)}, {name} {fault}.")
        try:
            return self.state_finishers[name](result)  # type: ignore[no-any-return]
        except Exception:
            bounds = f"(low, high), each a number or shaped like ({', '.join(self.actions.names)})"
            raise ModelError(
                f"{name} must return {bounds if name == 'action_bounds' else 'a finite number'}, "
                f"but at {self.states.describe(state)} it returned {shown(result, 200)}."
            ) from None

    @functools.cached_property
    def state_finishers(self) -> dict[str, Finish]:
        return {
            "action_bounds": bounds_finisher(self.packed_actions),
            "action_constraints": constraints_finisher(self.actions),
            "final_reward": finite,
        }

    @property
    def restrictions(self) -> list[str]:
        """The names of the functions that were given to rule actions out."""
        names = "feasible", "action_bounds", "action_constraints"
        return [name for name in names if getattr(self, name)]

    def box(self, bounds: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest rows of action, from one result of `action_bounds` or a batch."""
        low, high = bounds[..., : len(self.actions.low)], bounds[..., len(self.actions.low) :]
        if self.actions.listed:
            slack = [column.slack * bool(column.values) for column in self.actions.columns]
            low, high = low - slack, high + slack
        low, high = self.actions.narrowed(low, high)
        if (high - low == np.inf).any():
            raise ModelError("An action's Interval is infinite, so action_bounds must be finite.")
        return low, high

    def box_at(self, state: Any) -> tuple[Floats, Floats]:
        if not self.action_bounds:
            return self.actions.low, self.actions.high
        return self.box(np.array(self.at_state("action_bounds", self.action_bounds, state)))

    def constraints_at(self, state: Any) -> Floats:
        assert self.action_constraints
        return np.array(self.at_state("action_constraints", self.action_constraints, state))

    @functools.cached_property
    def projects_linearly(self) -> bool:
        """Whether it has `action_constraints`, and a row of action holds the very amounts."""
        listed = (column.values for column in self.actions.columns if column.is_numeric)
        return bool(self.action_constraints) and all(
            values == tuple(range(len(values))) for values in listed
        )

    def allowed_at(self, state: Any, moves: Floats) -> Bools:
        """Whether each row of action is feasible."""
        allowed: Bools = self.actions.on_strides(moves)
        amounts, tests = self.packed_actions.amounts, list[Callable[[Any], bool]]()
        if self.action_bounds:
            ends = self.at_state("action_bounds", self.action_bounds, state)
            low, high = self.box(np.array(ends))
            allowed &= ((low <= moves) & (moves <= high)).all(axis=1)
            if self.actions.listed:  # for an unsorted list, the box does not tell
                tests.append(lambda move: self.keeps_to(ends, amounts(move)))
        if self.action_constraints:
            linear = self.constraints_at(state)
            tests.append(lambda move: linear_constraints.keeps(linear, np.array(amounts(move))))
        if self.feasible:
            tests.append(functools.partial(self.allows, self.feasible, state))
        for test in tests:
            allowed[allowed] = list(map(test, moves[allowed].tolist()))
        return allowed

    def feasible_near(self, state: Any, move: Floats) -> Floats | None:
        """A feasible row of action near this one, unless none is found."""
        low, high = (end[None] for end in self.box_at(state))
        [move], stuck = pulled_back(
            self.actions.strides,
            lambda _, moves: self.allowed_at(state, moves),
            *(move[None], low, high),
            self.constraints_at(state)[None] if self.projects_linearly else None,
        )
        return None if len(stuck) else move

    @functools.cached_property
    def keeps_to(self) -> Callable[[Any, Any], bool]:
        slacks = tuple(1.0 * column.slack for column in self.actions.columns)
        numeric = tuple(column.is_numeric for column in self.actions.columns)

        def keeps_to(ends: Any, amounts: Any) -> bool:
            for k in range(len(slacks)):
                low, high = ends[k] - slacks[k], ends[len(slacks) + k] + slacks[k]
                if numeric[k] and not low <= amounts[k] <= high:
                    return False
            return True

        return keeps_to

    def stuck(self, row: NDArray, searched: bool = False) -> ModelError:
        """The error for a state with no action. If only some were `searched`, one may exist."""
        where, (low, high) = self.states.describe(row), self.box_at(row)
        is_empty, why = bool((low > high).any()), ""
        if self.projects_linearly and not is_empty:
            linear, strides = self.constraints_at(row), self.actions.strides
            is_empty = not linear_constraints.search(linear, low, high, strides, low.copy())
            why = ", since none within its bounds keeps action_constraints" * is_empty
        if not is_empty and (searched or not self.actions.finite):
            cure = (
                "If feasible holds an equation or a limit on a sum, give that as action_constraints"
                if self.feasible
                else "Give the actions as ranges or intervals, and use solve or FittedEPI"
            )
            return ModelError(
                f"A search found no feasible action at {where}, though there may be one. {cure}."
            )
        unreached = ", or give start so that it is never reached" if self.start is None else ""
        return ModelError(
            f"There is no feasible action at {where}{why}. Allow one, or end the episode before "
            f"that state{unreached}. Only exact solvers can steer clear of it."
        )

    def pair_name(self, state: Any, action: Any) -> str:
        return f"{self.states.describe(state)} with {self.actions.describe(action)}"

    def __getstate__(self) -> dict[str, Any]:
        given = *_FUNCTIONS, "states", "actions", "reward_range", "duration", "_objective"
        return {name: getattr(self, name) for name in given}

    def __repr__(self) -> str:
        states, actions = (", ".join(variables.names) for variables in (self.states, self.actions))
        return f"<Problem with states ({states}) and actions ({actions})>"


def parameter_words(name: str, function: Any, *words: str) -> list[str]:
    """The user's own word for each argument, unless that is a mere letter."""
    try:
        signature = inspect.signature(function)
        names = list(signature.bind(*words).arguments)
    except TypeError:
        raise ModelError(
            f"{name} must be a function of ({', '.join(words)}), not {shown(function)}."
        ) from None
    except ValueError:
        return list(words)
    if len(names) != len(words):
        return list(words)
    return [
        mine if len(mine.strip("_")) > 1 else word for mine, word in zip(names, words, strict=True)
    ]


@functools.lru_cache(4)
def _generator(rng: Any) -> Any:
    """Enumeration passes one rng for all its paths, and a `Generator` is slow to make."""
    return StepGenerator(rng) if isinstance(rng, RngMethods) else rng


def _refuse_pending(value: Any) -> None:
    if isinstance(value, LazyUniform):
        float(value)  # type: ignore[arg-type]
    entries = value.flat if isinstance(value, np.ndarray) else ()
    for item in value if isinstance(value, tuple | list) else entries:
        _refuse_pending(item)
