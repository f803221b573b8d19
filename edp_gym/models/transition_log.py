"""The empirical MDP of a log of transitions."""

import itertools
import os
import unicodedata
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Ints
from edp_gym.errors import ModelError, excerpt, shown, unknown, warn
from edp_gym.files import numerals
from edp_gym.files.sheets import TRUTH, SheetFile, cell_at, plain_name
from edp_gym.models.layouts import Outcomes
from edp_gym.models.model import require_room
from edp_gym.models.spaces.numbering import Numbering

_FEW_VISITS = 10


def empirical(
    log: Any, start: Any, dead_ends: str
) -> tuple[Numbering, Numbering, Outcomes, dict[str, Any]]:
    """The arguments of `TabularMDP.from_outcomes`."""
    import pandas

    validation.one_of("dead_ends", dead_ends, ("error", "terminal", "prune"))
    frame = _checked(_read(log) if isinstance(log, str | os.PathLike) else pandas.DataFrame(log))
    ends = _flags(frame["terminated"]) if "terminated" in frame else np.zeros(len(frame), bool)
    # What follows a termination does not matter, so it may be missing.
    following = (
        frame["next_state"]
        .astype(object)
        .where(~(ends & frame["next_state"].isna()), frame["state"])
    )
    columns = frame["state"], following, frame["action"]
    sources, targets, moves = map(_labels, ("state", "next_state", "action"), columns)
    cut_off = sorted({*itertools.compress(targets, ~ends)} - {*sources})
    if cut_off and dead_ends != "terminal":
        kept = _leading_on(sources, targets, ends)
        if dead_ends == "error" or not kept.any():
            raise _dead_ends_error(cut_off, kept)
        return empirical(frame[kept], start, dead_ends)
    states, actions = Numbering.of_labels(sources + targets), Numbering.of_labels(moves)
    require_room(states.size, actions.size, 30)
    pairs, reached = states.of(sources) * actions.size + actions.of(moves), states.of(targets)
    visits = np.bincount(pairs, minlength=states.size * actions.size)
    feasible = visits.reshape(states.size, actions.size) > 0
    terminal = np.asarray(~feasible.any(axis=1))
    _warn_of_rare_pairs(states, actions, visits)
    if start is not None and (start := _label(start)) not in (states.labels or ()):
        raise unknown("start state", start, states.labels or ())
    keys = {"pairs": pairs, "reached": reached, "paid": _rewards(frame["reward"]), "ends": ends}
    same = pandas.DataFrame(keys).value_counts(sort=False).reset_index()
    pairs, reached, paid, ends, counts = (same[name].to_numpy() for name in same)
    first = None if start is None else states.of([start])[0]
    keywords = {"feasible": feasible, "terminal": terminal, "start": first}
    return states, actions, Outcomes(pairs, reached, counts / visits[pairs], paid, ends), keywords


def _read(path: Any) -> Any:
    """A file as a frame, indexed by line. Labels stay text."""
    import pandas

    source = SheetFile(path)
    headers = (
        (delimiter, row)
        for delimiter, row in source.possible_headers()
        if {"state", "action"} <= set(map(plain_name, row.cells))
    )
    delimiter, header = next(headers, (",", None))
    if header is None:
        raise ModelError(f"{path} has no header with state, action, reward and next_state.")
    rows = [row for row in source.rows(delimiter) if row.line > header.line and not row.is_comment]
    for row in (row for row in rows if len(row.cells) > len(header.cells)):
        raise ModelError(f"{path}, line {row.line} has more cells than headings. Quote the label.")
    names = [plain_name(cell).replace("nextstate", "next_state") for cell in header.cells]
    cells = [[cell_at(row, k) for k in range(len(names))] for row in rows]
    frame = _checked(pandas.DataFrame(cells, [row.line for row in rows], names, dtype=object))
    mark = numerals.decimal_mark(frame["reward"].items(), path, "." if delimiter == "," else None)
    parsed = ((numerals.parse(cell, mark), cell) for cell in frame["reward"])
    frame["reward"] = [cell if number is None else number for number, cell in parsed]
    # pandas writes ".0" after the integers of a column that has gaps.
    frame = frame.replace(r"^(-?\d+)[.,]0$", r"\1", regex=True)
    if "terminated" in frame:
        frame["terminated"] = [
            TRUTH.get(str(cell).casefold(), cell) for cell in frame["terminated"]
        ]
    return frame.where(frame != "")


def _leading_on(sources: list[str], targets: list[str], ends: Bools) -> Bools:
    """The rows that are left once those into a state with no row are dropped, again and again."""
    kept, rows_from, rows_into = np.ones(len(ends), bool), Counter(sources), defaultdict(list)
    for row in np.flatnonzero(~ends):
        rows_into[targets[row]].append(row)
    dead = [state for state in rows_into if not rows_from[state]]
    while dead:
        for row in rows_into[dead.pop()]:
            kept[row] = False
            rows_from[sources[row]] -= 1
            if not rows_from[sources[row]]:
                dead.append(sources[row])
    return kept


def _dead_ends_error(states: list[str], kept: Bools) -> ModelError:
    pruning = (
        f'If the log was cut off there, dead_ends="prune" drops the {np.sum(~kept):,} of '
        f"{len(kept):,} rows that lead only to them."
        if kept.any()
        else "Every row leads to them, so pruning would leave none."
    )
    count = f"{len(states):,} states," if len(states) > 1 else "the state"
    return ModelError(
        f"The log leads to {count} {excerpt(', '.join(map(repr, states)), 100)}, but no row goes "
        "on from there. If episodes end there, mark those rows as terminated, or give "
        f'dead_ends="terminal". {pruning}'
    )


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
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return unicodedata.normalize("NFC", text)


def _rewards(column: Any) -> Any:
    import pandas

    numbers = pandas.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    for k in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ModelError(
            f"In row {column.index[k]}, reward is {shown(column.tolist()[k])}. Give a "
            "finite number."
        )
    return numbers


def _flags(column: Any) -> Bools:
    for k in np.flatnonzero(~column.astype(object).isin([0, 1]))[:1]:
        raise ModelError(
            f"In row {column.index[k]}, terminated is {shown(column.tolist()[k])}. Give "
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
