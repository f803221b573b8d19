"""Writes a policy as CSV."""

import csv
import enum
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edp_gym import spaces, storage
from edp_gym.conversion.task import as_model
from edp_gym.errors import ModelError
from edp_gym.files.spreadsheet_text import as_text
from edp_gym.learning.policy_listing import PolicyTable
from edp_gym.spaces.numbering import Numbering
from edp_gym.spaces.variables import variables_of


def write_policy(agent: Any, path: storage.PathLike, *, model: Any = None) -> None:
    """Write the columns state, action and value, in UTF-8, under the table's own labels.

    A `Problem` gets a column for each of its variables, as in `agent.to_frame()`.
    Values are rewards, so a table of costs gets negative ones. Our agents remember the labels.
    For an SB3 agent, pass the `model` that has them. A game agent gets a row for each action
    that it plays, with its probability. Under a horizon there are rows for each time `t`.
    An existing file is replaced only if it is a policy too.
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
    lines = _by_variable(table) if problem or table.states is None else _by_label(agent, table)
    csv.writer(text := io.StringIO()).writerows(lines)
    _require_no_other_file(Path(path), text.getvalue().partition("\r")[0])
    storage.write_atomically(path, text.getvalue().encode("utf-8-sig"))


def _by_variable(table: PolicyTable) -> Iterator[list[str]]:
    yield list(table.columns)
    for row in zip(*(column.tolist() for column in table.columns.values()), strict=True):
        yield list(map(_cell, row))


def _cell(value: Any) -> str:
    if isinstance(value, enum.Enum | str):
        return as_text(value.name if isinstance(value, enum.Enum) else value)
    return str(value) if isinstance(value, int) else f"{value:.10g}"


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
