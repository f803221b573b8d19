"""The grid over a `Problem`'s states, whose `bins` and `bounds` may be given by variable."""

from typing import Any

import numpy as np

from edp_gym.errors import ModelError, unknown
from edp_gym.problems.problem import Problem
from edp_gym.spaces.grids import Grid
from edp_gym.spaces.variables import Variables

_NODES = 10_000


def state_grid(problem: Problem, bins: Any, bounds: Any) -> Grid:
    if problem.states.finite and problem.actions.finite:
        raise ModelError("This problem has no Interval, so use EVI, with no grid.")
    states = problem.states
    return Grid(states.space(), _bins(states, bins), _bounds(states, bounds))


def _bins(states: Variables, bins: Any) -> Any:
    """The grid nodes of each interval. A range always has a node for each value."""
    if bins is None:
        whole = np.prod([column.size for column in states.columns if column.stride], dtype=float)
        floats = max(int((states.strides == 0).sum()), 1)
        return min(
            201, max(round((_NODES / whole) ** (1 / floats)), {1: 101, 2: 31}.get(floats, 7))
        )
    if isinstance(bins, dict):
        return _by_name(states, "bins", bins, [_bins(states, None)] * len(states.names))
    return bins


def _bounds(states: Variables, bounds: Any) -> Any:
    own = list(zip(states.low, states.high, strict=True))
    if isinstance(bounds, dict):
        bounds = _by_name(states, "bounds", bounds, own)
    for name, ends in zip(
        states.names, own if bounds is None else np.reshape(bounds, (-1, 2)), strict=False
    ):
        if not np.isfinite(ends).all():
            raise ModelError(
                f"No grid covers all of {name}. Pass bounds={{{name!r}: (low, high)}}."
            )
    return bounds


def _by_name(
    states: Variables, argument: str, given: dict[str, Any], defaults: list[Any]
) -> list[Any]:
    for name in given.keys() - set(states.names):
        raise unknown(f"variable in {argument},", name, states.names)
    return [given.get(name, default) for name, default in zip(states.names, defaults, strict=True)]
