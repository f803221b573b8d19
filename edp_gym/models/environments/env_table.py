"""The table that some envs carry: ``P[state][action] = [(probability, next, reward, done)]``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.errors import ModelError, describe
from edp_gym.models.layouts import Outcomes
from edp_gym.models.tabular import TabularMDP
from edp_gym.numbering import Numbering


class NotATableError(ModelError):
    """`P` is something other than a transition table."""


def table_from(
    table: Any, states: Numbering, actions: Numbering, allowed: Bools | None, start: Floats
) -> TabularMDP:
    """An action that `table` leaves out, or whose row is empty or zero, is infeasible."""
    pairs: list[int] = []
    entries: list[Any] = []
    try:
        for state, row in _items(table, states):
            for action, outcomes in _items(row, actions):
                entries += outcomes
                pairs += [state * actions.size + action] * len(outcomes)
        probabilities, following, rewards, terminated = zip(*entries, strict=True)
        outcomes = Outcomes(
            np.array(pairs),
            np.array([states.index(point) for point in following]),
            np.array(probabilities, dtype=float),
            np.array(rewards, dtype=float),
            np.array(terminated, dtype=bool),
        )
    except (TypeError, ValueError) as error:
        raise NotATableError(describe(error)) from None
    feasible = np.zeros((states.size, actions.size), dtype=bool)
    feasible.flat[outcomes.pairs[outcomes.probabilities != 0]] = True
    if allowed is not None:
        feasible &= allowed
    # A state with no action is terminal if episodes end on entering it, or never enter it.
    going_on = start > 0
    used = feasible.flat[outcomes.pairs] & (outcomes.probabilities != 0) & ~outcomes.terminated
    going_on[outcomes.following[used]] = True
    terminal = ~feasible.any(axis=1) & ~going_on
    return TabularMDP._from_outcomes(
        states, actions, outcomes, feasible=feasible, terminal=terminal, start=start
    )


def _items(table: Any, numbering: Numbering) -> Any:
    if isinstance(table, Mapping):
        return [(numbering.index(key), value) for key, value in table.items()]
    if len(table) != numbering.size:
        raise ValueError(f"it lists {len(table)} entries for {numbering.size} points")
    return enumerate(table)
