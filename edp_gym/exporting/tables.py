"""Choosers for the agents that keep a table."""

from typing import Any

import numpy as np

from edp_gym import spaces
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError
from edp_gym.exporting.choosers import GridPolicy, Table
from edp_gym.problems.problem import Problem
from edp_gym.spaces.grids import CylinderGrid, Grid
from edp_gym.spaces.numbering import Numbering
from edp_gym.spaces.variables import variables_of


def spacing_of(actions: Numbering) -> Floats | None:
    return actions.spacing if isinstance(actions, Grid) else None


def functions_of(problem: Problem | None) -> list[str]:
    return problem.restrictions if problem else []


def listed(agent: Any) -> Table:
    """Any agent's answer in every state."""
    has_floats = getattr(getattr(agent, "states", None), "has_floats", False)
    if not (has_floats or spaces.is_discrete(agent.observation_space)):
        raise ModelError(
            f"A {type(agent).__name__} can be exported only where its states are finite. Use save, "
            "or an agent from solve."
        )
    listing = agent.tabulate_policy()
    used, places = np.unique(listing.used, return_inverse=True)
    moves, chosen = np.unique(listing.answers(listing.rows)[0], axis=0, return_inverse=True)
    choices = np.full((listing.horizon or 1, len(used)), -1, np.int32)
    choices[listing.rows[:, -1].astype(int) if listing.horizon else 0, places] = chosen.ravel()
    guesses = listing.actions and not variables_of(agent.observation_space)
    fallback = listing.actions.rows(0) if guesses else None
    return Table(listing.states.rows(used), choices, moves, fallback, has_floats)


def on_grid(agent: Any, q: Floats | None, asks: bool) -> GridPolicy:
    grid, choices = agent.states, np.atleast_2d(getattr(agent, "policy_by_time", agent.policy))
    nodes = (
        grid.low,
        grid.spacing,
        np.array(grid.shape),
        grid.on_nodes,
        isinstance(grid, CylinderGrid),
    )
    return GridPolicy(
        *nodes, agent.actions.all_rows, spacing_of(agent.actions), choices, q, agent.feasible, asks
    )
