"""Finds a feasible action near one that is proposed, where actions are too many to try them all."""

import math
from collections.abc import Callable

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, Space
from edp_gym.models import spaces
from edp_gym.models.spaces.linear_constraints import keeps, onto_constraints
from edp_gym.models.spaces.variables import variables_of

_MOST_NUMBERED, _SMALL_GRID, _HALVINGS, _RANDOM_ANCHORS = 2**20, 20_000, 14, 200


def strides_of(space: Space) -> Floats:
    """The gap between the values of each column, or 0 for a float."""
    variables = variables_of(space)
    return np.asarray(variables.strides if variables else 1.0 * spaces.whole_columns(space))


def rounded(rows: Floats, firsts: Floats, strides: Floats) -> Floats:
    """Each column that has a stride, to the nearest of the values that begin at `firsts`."""
    if not strides.any():
        return rows
    firsts = np.where(strides > 0, firsts, 0)
    steps = np.round((rows - firsts) / np.maximum(strides, 1))
    return np.where(strides > 0, firsts + strides * steps, rows)


def has_small_grid(space: Space) -> bool:
    (low, high), whole = spaces.limits(space), spaces.whole_columns(space)
    points = math.prod(np.where(whole, high - low + 1, 101.0).tolist())
    return bool(
        points <= (_MOST_NUMBERED if whole.all() else _SMALL_GRID) and np.isfinite(high - low).all()
    )


def can_be_numbered(space: Space) -> bool:
    """Whether its points are few enough to have a mask."""
    return spaces.is_discrete(space) and has_small_grid(space)


def pulled_back(
    strides: Floats,
    allows: Callable[[Ints, Floats], Bools],
    proposals: Floats,
    low: Floats,
    high: Floats,
    constraints: Floats | None = None,
) -> tuple[Floats, Ints]:
    """Round each proposal. If that is infeasible, bisect on the line to a feasible action.

    The action nearest to 0 is tried first for that, so a shared budget shrinks all entries alike.
    The second result has the proposals for which none was found.

    Args:
        allows: says which of some actions are feasible, given the places of their proposals.
        constraints: the linear ones of each proposal, packed. All tries are projected on them.
    """

    def whole(chosen: Ints, actions: Floats) -> Floats:
        if constraints is not None:
            return onto_constraints(
                constraints[chosen], actions, low[chosen], high[chosen], strides
            )
        return np.asarray(rounded(actions, low[chosen], strides).clip(low[chosen], high[chosen]))

    actions = whole(everything := np.arange(len(proposals)), proposals)
    stuck = wrong = everything[~allows(everything, actions)]
    if not len(wrong):
        return actions, stuck
    if constraints is not None and not keeps(constraints[wrong[0]], actions[wrong[0]]):
        return actions, wrong[:1]  # nothing keeps them
    rng, anchors = np.random.default_rng(0), np.zeros(proposals.shape)
    for k in range(4 + _RANDOM_ANCHORS):
        share = (0, 0, 1, 0.5)[k] if k < 4 else rng.random(len(strides))
        tried = (
            low[stuck] + share * (high - low)[stuck] if k else np.clip(0, low[stuck], high[stuck])
        )
        anchors[stuck] = whole(stuck, tried)
        if not len(stuck := stuck[~allows(stuck, anchors[stuck])]):
            break
    if len(stuck):
        return actions, stuck
    actions[wrong], near, step = anchors[wrong], np.zeros((len(wrong), 1)), 0.5
    for _ in range(_HALVINGS):
        tried = whole(wrong, anchors[wrong] + (near + step) * (proposals - anchors)[wrong])
        fine = allows(wrong, tried)
        actions[wrong[fine]], near[fine], step = tried[fine], near[fine] + step, step / 2
    return actions, stuck
