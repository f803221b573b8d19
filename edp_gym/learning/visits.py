"""Where a policy spends its time, and how much of that is at the edges of the ranges."""

import warnings
from typing import Any, TypeAlias

import numpy as np

from edp_gym.adapters.batch_policy import AgentPolicy
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.errors import ModelWarning
from edp_gym.models.problems.problem import Problem
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.simulation.rollouts import play
from edp_gym.models.spaces.domains import written
from edp_gym.models.spaces.variables import Variables

# For each variable, the share of steps at its lowest and at its highest value.
Edges: TypeAlias = dict[str, tuple[float, float]]
# Steps in all: where the step is compiled, and in Python, as it is for a picture.
_CAREFUL, _ROUGH = 400_000, 40_000


def visits(problem: Problem, agent: Any, steps: int, rough: bool) -> Floats:
    """The states of some seeded episodes from the start, as rows."""
    simulator = ProblemSimulator(problem, not rough, horizon_of(agent))
    paths = min(max((_CAREFUL if simulator.compiled else _ROUGH) // steps, 20), 2000)
    policy = AgentPolicy(agent, simulator.observation_space, simulator.action_space, rng=None)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of unmet states
        played = play(simulator, policy, paths, steps, np.random.default_rng(0))
        return np.concatenate([step.states.rows for step in played])


def edges(states: Variables, rows: Floats) -> Edges:
    low, high = ((rows == end).mean(axis=0).tolist() for end in (states.low, states.high))
    return dict(zip(states.names, zip(low, high, strict=True), strict=True))


def describe_edges(states: Variables, shares: Edges) -> str:
    parts = [
        f"{column.name}={written(column.value(end))} {100 * share:.2g}%".replace("1e+02", "100")
        for column in states.columns
        for end, share in zip((column.low, column.high), shares[column.name], strict=True)
        if share and column.is_numeric and column.values != (False, True)
    ]
    return f"Time at the edge of a range: {', '.join(parts) or 'none'}."
