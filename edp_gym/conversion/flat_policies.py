"""Policies as functions from one flat tuple to another, which compile together with a step.

Each is ``act(state, t, data)``. What may change between calls is in `data`, and is not baked in.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from edp_gym.problems.packing import BadOutcomeError, Packing
from edp_gym.problems.problem import Problem
from edp_gym.spaces.domains import Array, Column, Interval
from edp_gym.spaces.variables import Variables

Act: TypeAlias = Callable[[Any, int, Any], Any]


def from_table(problem: Problem) -> Act:
    """`data` has the sorted codes of the states, if not all, and action indices by time and state.

    A negative index stands for no answer.
    """
    encode, at_index = problem.packed_states.encode, problem.packed_actions.at_index

    def act(state: Any, t: int, data: Any) -> Any:
        (codes, table), code = data, np.int64(encode(state))
        k = np.searchsorted(codes, code) if len(codes) else code
        if len(codes) and (k == len(codes) or codes[k] != code):
            raise BadOutcomeError
        action = table[min(t, len(table) - 1), k]
        if action < 0:
            raise BadOutcomeError
        return at_index(action)

    return act


def from_function(
    function: Any, problem: Problem, observed: bool, timed: bool, parameters: Variables | None
) -> Act | None:
    """`data` is the row of the `parameters`.

    Args:
        observed: the function takes the observations of the problem's env.
    """
    if observed and (problem.states.listed or problem.actions.listed):
        return None
    states = Packing(_observation(problem.states)) if observed else problem.packed_states
    actions = problem.packed_actions
    if observed:
        actions = Packing(Variables(list(map(_domain, problem.actions.columns)), "a", "actions"))
    arguments = [states.expression("x"), *["t=t"] * timed]
    scope = states.scope | {"function": function, "flatten": actions.flatten}
    if parameters:
        own = Packing(parameters)
        arguments += [f"{name}={code}" for name, code in own.fields("data").items()]
        scope |= own.scope
    return eval(f"lambda x, t, data: flatten(function({', '.join(arguments)}))", scope)  # type: ignore[no-any-return]


def _observation(states: Variables) -> Variables:
    if not states.finite:
        return Variables(Array(Interval(-math.inf, math.inf), len(states.columns)), "x")
    single = isinstance(states.layout, Column)
    return states if single else Variables(Array(list(map(_domain, states.columns))), "x")


def _domain(column: Column) -> range | Interval:
    if column.stride:
        return range(int(column.low), int(column.high) + 1, column.stride)
    return Interval(column.low, column.high)
