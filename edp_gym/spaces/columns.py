"""States and actions as the columns of a table, in the user's names and values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edp_gym import spaces
from edp_gym.aliases import NDArray, Space
from edp_gym.spaces.numbering import Numbering
from edp_gym.spaces.variables import variables_of


def distinct_names(
    states: Space, actions: Space, others: Sequence[str]
) -> tuple[list[str], list[str]]:
    """A name that would stand twice, beside these other columns, says what it belongs to."""
    own = spaces.column_names(states, "state"), spaces.column_names(actions, "action")
    everything = [*own[0], *own[1], *others]
    first, second = (
        [f"{word}.{name}" if everything.count(name) > 1 else name for name in names]
        for word, names in zip(("state", "action"), own, strict=True)
    )
    return first, second


def named_columns(
    names: list[str], space: Space, numbering: Numbering | None, rows: NDArray
) -> dict[str, Any]:
    """The labels of a `numbering` stand in for their numbers."""
    if numbering and numbering.labels:
        return {names[0]: np.array(numbering.labels, object)[numbering.indices(rows)]}
    if variables := variables_of(space):
        return {name: variables.column(k, rows[:, k]) for k, name in enumerate(names)}
    kinds = [np.int64 if whole else float for whole in spaces.whole_columns(space)]
    return {
        name: column.astype(kind) for name, column, kind in zip(names, rows.T, kinds, strict=True)
    }
