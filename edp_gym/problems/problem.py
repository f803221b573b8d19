"""`Problem`, a user's definition of an MDP, and one checked transition of it in Python."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Array, Floats
from edp_gym.compiler.capture import Capture
from edp_gym.draws.enumerating import UNLIKE_ITS_REPLAY, EnumeratingRng, replay
from edp_gym.draws.generator import StepGenerator
from edp_gym.draws.lazy_uniform import LazyUniform, NotDiscreteError
from edp_gym.draws.methods import RngMethods
from edp_gym.errors import MinusInfinityError, ModelError, describe, shown
from edp_gym.models.user_step import is_flag, not_a_flag, require_no_randomness, reward_limits
from edp_gym.problems.packing import Packing, ending_at_minus_infinity, finisher
from edp_gym.spaces.variables import Variables, fault, number

RANDOMNESS_CURE = "Take all randomness from rng."


class Problem:
    """A Markov decision process (MDP) given by ``step(state, action, rng)``, over named variables.

    A *domain* is a `range`, an `Interval`, or a list of domains for a tuple.

    Args:
        step: returns ``(next_state, reward)`` or ``(next_state, reward, terminated)``. The next
            state is a tuple in the variables' order, and is ignored on termination. `rng` is a
            NumPy `Generator`, and must be the only source of randomness.
        states, actions: a domain, or a dict of named domains, which `step` gets as a named tuple.
        start: a state, or a function of `rng` that gives one. Uniform by default. If it is given
            and the draws are discrete, only the reachable states are enumerated.
        feasible: a function of (state, action) that says whether the action is allowed.
        reward_range: (lowest, highest) of any reward. A reward outside it is an error.

    >>> def step(state, order, rng):
    ...     demand = rng.poisson(5)
    ...     left = max(state.stock - demand, 0)
    ...     cost = left + 4 * max(demand - state.stock, 0)
    ...     return (min(left + state.arriving, 30), order), -cost
    >>> shop = Problem(step, {"stock": range(31), "arriving": range(13)}, actions=range(13))
    """

    def __init__(
        self,
        step: Callable[..., Any],
        states: Any,
        actions: Any,
        *,
        start: Any = None,
        feasible: Callable[[Any, Any], Any] | None = None,
        reward_range: tuple[float, float] | None = None,
    ) -> None:
        words = _parameters("step", step, "state", "action", "rng")
        self.step, self.start, self.feasible = step, start, feasible
        self.states = Variables(states, words[0], "states")
        self.actions = Variables(actions, words[1], "actions")
        if not np.isfinite([self.actions.low, self.actions.high]).all():
            raise ModelError("An action has an infinite Interval. Give it finite ends.")
        self.reward_range = None
        if reward_range is not None:
            self.reward_range = validation.interval("reward_range", reward_range)
        if feasible is not None:
            _parameters("feasible", feasible, "state", "action")
        if callable(start):
            _parameters("start", start, "rng")
        elif start is not None:
            self.states.row(start, "start")
        elif not np.isfinite([self.states.low, self.states.high]).all():
            raise ModelError(
                "A state has an infinite Interval, so no start is uniform. Give start."
            )
        for name in ("step", "start", "feasible"):
            if callable(function := getattr(self, name)):
                require_no_randomness(name, Capture(function), RANDOMNESS_CURE)

    @functools.cached_property
    def packed_states(self) -> Packing:
        return Packing(self.states)

    @functools.cached_property
    def packed_actions(self) -> Packing:
        return Packing(self.actions)

    @functools.cached_property
    def finish(self) -> Callable[[Any], Any]:
        return finisher(self.packed_states, *reward_limits(self.reward_range))

    @functools.cached_property
    def finish_or_ruin(self) -> Callable[[Any], Any]:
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

    def transition(
        self, step: Callable[..., Any], state: Any, action: Any, rng: Any, finish: Any = None
    ) -> Any:
        """(flat next state, reward, terminated), or an error in the user's words."""
        finish = finish or self.finish
        found = self._transition(step, finish, state, action, _generator(rng))
        path = replay(rng) if type(rng) is EnumeratingRng else None
        if path and self._transition(step, finish, state, action, StepGenerator(path)) != found:
            raise NotDiscreteError(UNLIKE_ITS_REPLAY)
        return found

    def _transition(self, step: Any, finish: Any, state: Any, action: Any, rng: Any) -> Any:
        try:
            outcome = step(state, action, rng)
        except NotDiscreteError:
            raise
        except Exception as error:
            where = self.pair_name(state, action)
            ruin = " For a reward of log 0, return -math.inf." * ("math domain" in str(error))
            raise ModelError(f"step failed from {where}: {describe(error)}.{ruin}") from error
        try:
            return finish(outcome)
        except Exception:  # `suppress` would slow every step
            pass
        _refuse_pending(outcome)
        self._refuse(outcome, self.pair_name(state, action))

    def allows(self, feasible: Callable[..., Any], state: Any, action: Any) -> bool:
        try:
            verdict = feasible(state, action)
        except Exception as error:
            where = self.pair_name(state, action)
            raise ModelError(f"feasible failed at {where}: {describe(error)}.") from error
        if not isinstance(verdict, bool | numbers.Real | np.bool_):
            where = self.pair_name(state, action)
            raise ModelError(f"feasible must return True or False, not {shown(verdict)} ({where}).")
        return bool(verdict)

    def stuck(self, row: Array) -> ModelError:
        unreached = ", or give start so that it is never reached" if self.start is None else ""
        return ModelError(
            f"There is no feasible action at {self.states.describe(row)}. Allow one, or end the "
            f"episode before that state{unreached}. Only exact solvers can steer clear of it."
        )

    def pair_name(self, state: Any, action: Any) -> str:
        parts = (self.states, state), (self.actions, action)
        return " with ".join(own.describe([x for _, x in own.match(it)]) for own, it in parts)

    def _refuse(self, outcome: Any, where: str) -> NoReturn:
        if not isinstance(outcome, tuple | list) or len(outcome) not in (2, 3):
            raise ModelError(
                "step must return (next_state, reward) or (next_state, reward, terminated), but "
                f"from {where} it returned {shown(outcome)}."
            )
        following, reward = outcome[:2]
        if isinstance(reward, numbers.Real) and reward == -math.inf and not self.reward_range:
            raise MinusInfinityError(
                f"The reward would be -inf, from {where}. Only exact solvers can allow for that. "
                "Rule the action out with feasible, or make the reward finite."
            )
        if not isinstance(reward, numbers.Real | np.bool_) or not math.isfinite(reward):
            raise ModelError(
                f"The reward would be {number(reward)}, from {where}. It must be a finite number."
            )
        if len(outcome) == 3 and not is_flag(outcome[2]):
            raise ModelError(f"From {where}, step returned {not_a_flag(shown(outcome[2]))}.")
        low, high = reward_limits(self.reward_range)
        if not low <= float(reward) <= high:
            raise ModelError(
                f"The reward would be {number(reward)}, outside reward_range={self.reward_range}, "
                f"from {where}. Widen the range."
            )
        try:
            pairs = self.states.match(following)
        except ModelError as error:
            raise ModelError(f"From {where}, the next {error}") from None
        for column, value in pairs:
            if why := fault(column, value):
                cure = "Widen it, or clip it." if why.startswith("outside") else "Correct step."
                raise ModelError(
                    f"{column.name} would be {number(value)}, {why}, from {where}. {cure}"
                )
        raise ModelError(
            f"From {where}, step returned {shown(tuple(outcome), 200)}. Return the next state in "
            f"the order {', '.join(self.states.names)}, and terminated as a boolean."
        )

    def __getstate__(self) -> dict[str, Any]:
        given = "step", "start", "feasible", "states", "actions", "reward_range"
        return {name: getattr(self, name) for name in given}

    def __repr__(self) -> str:
        states, actions = (", ".join(own.names) for own in (self.states, self.actions))
        return f"<Problem with states ({states}) and actions ({actions})>"


def _parameters(name: str, function: Any, *words: str) -> list[str]:
    """The user's own word for each argument, unless that is a mere letter."""
    try:
        signature = inspect.signature(function)
        own = list(signature.bind(*words).arguments)
    except TypeError:
        raise ModelError(
            f"{name} must be a function of ({', '.join(words)}), not {shown(function)}."
        ) from None
    except ValueError:
        return list(words)
    if len(own) != len(words):
        return list(words)
    return [
        mine if len(mine.strip("_")) > 1 else word for mine, word in zip(own, words, strict=True)
    ]


@functools.lru_cache(4)
def _generator(rng: Any) -> Any:
    """Enumeration passes one rng for all its paths, and a `Generator` is slow to make."""
    return StepGenerator(rng) if isinstance(rng, RngMethods) else rng


def _refuse_pending(value: Any) -> None:
    if isinstance(value, LazyUniform):
        float(value)  # type: ignore[arg-type]
    for item in value if isinstance(value, tuple | list) else ():
        _refuse_pending(item)
