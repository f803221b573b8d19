"""An agent's action and value in each state, in named columns and as CSV."""

import csv
import enum
import functools
import io
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edp_gym import storage, validation
from edp_gym.adapters.task import as_model
from edp_gym.aliases import Bools, Floats, Ints, NDArray, Space
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.errors import ModelError
from edp_gym.files.writing import as_text
from edp_gym.models import spaces
from edp_gym.models.spaces.domains import Column
from edp_gym.models.spaces.numbering import Numbering, distinct_names, named_columns
from edp_gym.models.spaces.variables import variables_of

_BATCH, _LEVELS = 4096, 150


class Panel(NamedTuple):
    """One number for each state that is drawn. `listed` has its labels, and `ends` its range."""

    title: str
    entries: NDArray
    discrete: bool = False
    listed: Column | None = None
    ends: tuple[float, float] | None = None


class PolicyTable:
    """An agent's action and value in each state in use, or at each node of its grid.

    Under a horizon the states are listed for each time, which is one more column of `rows`.

    Args:
        named: has the numberings and `feasible`, if the agent lacks them.
    """

    def __init__(self, agent: Any, named: Any = None) -> None:
        self._name(agent)
        named = named or agent
        if getattr(named, "states", None) is None and not spaces.is_discrete(self.spaces[0]):
            raise ModelError("This agent has no list of states. Ask it about some, with predict.")
        self.states: Numbering = getattr(named, "states", None) or Numbering(self.spaces[0])
        self.actions: Numbering | None = getattr(named, "actions", None)
        feasible = getattr(named, "feasible", None)
        size = 16.0 * self.states.size * (self.horizon or 1) * (spaces.width(self.spaces[0]) + 3)
        validation.require_memory(size, f"Enumerating {self.states.size:,} states", "Use predict.")
        self.used: Ints = (
            np.arange(self.states.size)
            if feasible is None
            else np.flatnonzero(feasible.any(axis=1))
        )
        self.rows = self.states.rows(self.used)
        if self.horizon:
            times = np.repeat(np.arange(self.horizon), len(self.used))
            self.used = np.tile(self.used, self.horizon)
            if (earliest := getattr(self.states, "earliest", None)) is not None:
                reached = earliest[self.used] <= times
                self.used, times = self.used[reached], times[reached]
            self.rows = np.column_stack([self.states.rows(self.used), times])

    def _name(self, agent: Any) -> None:
        self._agent, self.horizon = agent, horizon_of(agent)
        self.spaces: tuple[Space, Space] = agent.observation_space, agent.action_space
        self.state_names, self.action_names = distinct_names(*self.spaces, ["value"])
        self.whole = spaces.whole_columns(self.spaces[0])
        self.listed = [getattr(variables_of(space), "listed", {}) for space in self.spaces]
        if self.horizon:
            taken = "t" in self.state_names + self.action_names
            self.state_names.append("horizon.t" if taken else "t")
            self.whole = np.append(self.whole, True)

    def slice(self, held: dict[int, float]) -> NDArray:
        """The rows with these values, by column. A float is held exactly, between the nodes."""
        rows = self.rows
        for k, value in held.items():
            exact = self.whole[k] or not len(rows)
            level = value if exact else rows[np.abs(rows[:, k] - value).argmin(), k]
            rows = rows[rows[:, k] == level]
            rows[:, k] = value
        return rows

    def _answer(self, rows: NDArray) -> tuple[NDArray, Floats]:
        rows, t = (rows[:, :-1], rows[:, -1].astype(np.int64)) if self.horizon else (rows, 0)
        actions = self._agent.within_bounds(rows, self._agent.actions_at(rows, t=t))
        return actions, self._agent.values_at(rows, t)

    def answers(self, rows: NDArray) -> tuple[NDArray, Floats]:
        parts = [self._answer(rows[k : k + _BATCH]) for k in range(0, len(rows), _BATCH)]
        actions, values = map(np.concatenate, zip(*parts, strict=True))
        return actions, values + 0

    def parts(self) -> list[tuple[str, "PolicyTable"]]:
        """The tables to draw, one below another, with their titles."""
        return [("", self)]

    def panels(self, rows: NDArray) -> list[Panel]:
        actions, values = self.answers(rows)
        kinds = (
            spaces.whole_columns(self.spaces[1]),
            map(self.listed[1].get, range(actions.shape[1])),
        )
        panels = map(Panel, self.action_names[:3], actions.T, *kinds)
        return [*panels, Panel("value", values)]

    @functools.cached_property
    def columns(self) -> dict[str, Any]:
        """One for each variable, and `value`. A table's labels stand in for their numbers."""
        actions, values = self.answers(self.rows)
        width = spaces.width(self.spaces[0])
        state_columns = named_columns(
            self.state_names[:width], self.spaces[0], self.states, self.rows[:, :width]
        )
        if self.horizon:
            state_columns[self.state_names[-1]] = self.rows[:, -1].astype(np.int64)
        return (
            state_columns
            | named_columns(self.action_names, self.spaces[1], self.actions, actions)
            | {"value": values}
        )


class VisitedStatesTable(PolicyTable):
    """A policy table of the states that an agent has visited, where all are too many.

    Args:
        rows: those states, with the time under a horizon.
        usable: says which of some states have a feasible action.
    """

    states = actions = None  # type: ignore[assignment]

    def __init__(self, agent: Any, rows: Floats, usable: Callable[[Floats], Bools]) -> None:
        if not len(rows):
            raise ModelError("This agent has met no states yet. Call learn first.")
        self._name(agent)
        self.rows, self._usable = np.unique(rows, axis=0), usable

    def slice(self, held: dict[int, float]) -> NDArray:
        """A lattice over the visited range, since few visited states lie in any one plane."""
        levels = [[held[k]] if k in held else self._levels(k) for k in range(len(self.whole))]
        rows = np.array(list(itertools.product(*levels)), float)
        return rows[self._usable(rows[:, : spaces.width(self.spaces[0])])]

    def _levels(self, column: int) -> NDArray:
        if self.whole[column]:
            met = np.unique(self.rows[:, column])
            return met[:: 1 + len(met) // _LEVELS]
        low, high = np.quantile(self.rows[:, column], [0.002, 0.998])
        return np.unique(np.linspace(low, high, _LEVELS))


def write_policy(agent: Any, path: storage.PathLike, *, model: Any = None) -> None:
    """Write the columns state, action and value, in UTF-8, under the table's own labels.

    A `Problem` gets a column for each of its variables, as in `agent.to_frame()`.
    Values are rewards, so a table of costs gets negative ones. Our agents remember the labels.
    For an SB3 agent, pass the `model` that has them. A game agent gets a row for each action
    that it plays, with its probability; its `export` has the opponent's too. Under a horizon there
    are rows for each time `t`. An existing file is replaced only if it is a policy too.
    """
    if Path(path).suffix.lower() not in (".csv", ".txt", ""):
        raise ModelError(
            f"A policy is written as CSV, so name it {Path(path).with_suffix('.csv')}."
        )
    problem = variables_of(agent.observation_space)
    if not problem and not all(
        map(spaces.is_discrete, (agent.observation_space, agent.action_space))
    ):
        raise ModelError("A policy can be written as a table only for finite states and actions.")
    table = agent.tabulate_policy(model if model is None else as_model(model))
    takes_turns = hasattr(agent, "opponent_policy") and agent._players.take_turns
    by_variable = problem or table.states is None or takes_turns
    write_lines(path, lines_of(table) if by_variable else _by_label(agent, table))


def write_lines(path: storage.PathLike, lines: Iterator[list[str]]) -> None:
    csv.writer(text := io.StringIO()).writerows(lines)
    _require_no_other_file(Path(path), text.getvalue().partition("\r")[0])
    storage.write_atomically(path, text.getvalue().encode("utf-8-sig"))


def lines_of(table: PolicyTable) -> Iterator[list[str]]:
    yield list(table.columns)
    for row in zip(*(column.tolist() for column in table.columns.values()), strict=True):
        yield list(map(_cell, row))


def _cell(value: Any) -> str:
    if isinstance(value, enum.Enum | str):
        return as_text(value.name if isinstance(value, enum.Enum) else value)
    return str(value) if isinstance(value, int) else f"{value:.10g}" * (value == value)


def _by_label(agent: Any, table: PolicyTable) -> Iterator[list[str]]:
    def label(numbering: Numbering, index: Any) -> str:
        return as_text(numbering.labels[index] if numbering.labels else numbering.name(index))

    actions, mixed = (
        table.actions or Numbering(agent.action_space),
        hasattr(agent, "opponent_policy"),
    )
    chosen, values = table.answers(table.rows)
    timed = bool(table.horizon)
    yield ["state", "action", "value"] + ["probability"] * mixed + ["t"] * timed
    for state, row, choice, value in zip(
        table.used, table.rows, actions.indices(chosen), values, strict=True
    ):
        time = [int(row[-1])] * timed
        if mixed:
            probabilities = agent.policy_by_time[time[0], state] if timed else agent.policy[state]
        for action in np.flatnonzero(probabilities) if mixed else [choice]:
            numbers = [value, probabilities[action], *time] if mixed else [value, *time]
            yield [
                label(table.states, state),
                label(actions, action),
                *map("{:.10g}".format, numbers),
            ]


def _require_no_other_file(path: Path, header: str) -> None:
    if path.is_file() and path.stat().st_size:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if not file.readline(len(header) + 20).startswith(("state,action,value", header)):
                raise ModelError(f"{path} exists and is not a policy. Give another name.")
