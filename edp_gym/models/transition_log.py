"""The empirical MDP of a log of transitions."""

from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Ints
from edp_gym.errors import ModelError, excerpt, shown, unknown, warn
from edp_gym.models.layouts import Outcomes
from edp_gym.models.model import require_room
from edp_gym.spaces.numbering import Numbering

_FEW_VISITS = 10


def empirical(log: Any, start: Any) -> tuple[Numbering, Numbering, Outcomes, dict[str, Any]]:
    """The arguments of `TabularMDP.from_outcomes`."""
    import pandas

    frame = _checked(pandas.DataFrame(log))
    ends = _flags(frame["terminated"]) if "terminated" in frame else np.zeros(len(frame), bool)
    # What follows a termination does not matter, so it may be missing.
    following = (
        frame["next_state"]
        .astype(object)
        .where(~(ends & frame["next_state"].isna()), frame["state"])
    )
    columns = frame["state"], following, frame["action"]
    sources, targets, moves = map(_labels, ("state", "next_state", "action"), columns)
    states, actions = Numbering.of_labels(sources + targets), Numbering.of_labels(moves)
    require_room(states.size, actions.size, 30)
    pairs, reached = states.of(sources) * actions.size + actions.of(moves), states.of(targets)
    visits = np.bincount(pairs, minlength=states.size * actions.size)
    feasible = visits.reshape(states.size, actions.size) > 0
    terminal = np.asarray(~feasible.any(axis=1))
    for k in np.flatnonzero(terminal[reached] & ~ends)[:1]:
        raise ModelError(
            f"Row {shown(frame.index[k])} leads to the state {targets[k]!r}, but no row goes on "
            "from there. If episodes end there, mark that row as terminated. Otherwise drop it."
        )
    _warn_of_rare_pairs(states, actions, visits)
    if start is not None and (start := _label(start)) not in (states.labels or ()):
        raise unknown("start state", start, states.labels or ())
    keys = {"pairs": pairs, "reached": reached, "paid": _rewards(frame["reward"]), "ends": ends}
    same = pandas.DataFrame(keys).value_counts(sort=False).reset_index()
    pairs, reached, paid, ends, counts = (same[name].to_numpy() for name in same)
    first = None if start is None else states.of([start])[0]
    keywords = {"feasible": feasible, "terminal": terminal, "start": first}
    return states, actions, Outcomes(pairs, reached, counts / visits[pairs], paid, ends), keywords


def _checked(frame: Any) -> Any:
    names = list(map(str, frame.columns))
    for name in ("state", "action", "reward", "next_state"):
        if names.count(name) != 1:
            raise ModelError(
                f"The log needs one column {name!r}, and has {excerpt(', '.join(names), 200)}. "
                "Rename its columns to state, action, reward, next_state and perhaps terminated."
            )
    for name in names * ("terminated" not in names):
        if any(word in name.lower() for word in ("termin", "done")):
            raise ModelError(
                f"If {name!r} marks where episodes end, other than by a time limit, rename it to "
                "terminated. Otherwise drop it."
            )
    if frame.empty:
        raise ModelError("The log has no rows. Add the transitions.")
    return frame


def _labels(name: str, column: Any) -> list[str]:
    for row in column.index[column.isna()][:1]:
        raise ModelError(f"In row {shown(row)}, {name} is missing. Fill it in, or drop the row.")
    return list(map(_label, column.tolist()))


def _label(value: Any) -> str:
    """A column with a gap holds its integers as floats."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return f"({', '.join(map(_label, value))})"
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _rewards(column: Any) -> Any:
    import pandas

    numbers = pandas.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    for k in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ModelError(
            f"In row {shown(column.index[k])}, reward is {shown(column.tolist()[k])}. Give a "
            "finite number."
        )
    return numbers


def _flags(column: Any) -> Bools:
    for k in np.flatnonzero(~column.astype(object).isin([0, 1]))[:1]:
        raise ModelError(
            f"In row {shown(column.index[k])}, terminated is {shown(column.tolist()[k])}. Give "
            "True or False."
        )
    return np.asarray(column, bool)


def _warn_of_rare_pairs(states: Numbering, actions: Numbering, visits: Ints) -> None:
    rare = np.flatnonzero((visits > 0) & (visits < _FEW_VISITS))
    names = [
        f"state {states.name(pair // actions.size)} with action "
        f"{actions.name(pair % actions.size)} ({visits[pair]})"
        for pair in rare[np.argsort(visits[rare], kind="stable")][:5]
    ]
    if names:
        warn(
            f"The log has {len(rare):,} state-action pairs fewer than {_FEW_VISITS} times, and a "
            f"policy may favour them for their luck. The rarest: {'; '.join(names)}."
        )
