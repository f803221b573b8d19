"""What the agents that need no finite model draw from: trajectories, grids and sampled states."""

from typing import Any

import numpy as np

from edp_gym.adapters.envs import unlimited
from edp_gym.adapters.from_env import env_grid
from edp_gym.adapters.from_env.env_api import warn_of_changing_text
from edp_gym.adapters.from_env.env_model import EnvWithModel
from edp_gym.adapters.from_env.generative import generative
from edp_gym.adapters.from_env.numbered_env import EnvWalk, NumberedEnv, numberings
from edp_gym.adapters.from_env.wrappers import time_limit
from edp_gym.adapters.kinds import require_env
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, unknown
from edp_gym.learning.fitting.sampler import StateSampler
from edp_gym.models import spaces
from edp_gym.models.grid_model import GridModel
from edp_gym.models.problems.problem import Problem
from edp_gym.models.spaces.grids import Grid, coarse_actions
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.variables import Variables
from edp_gym.models.walks import ModelWalk, Walk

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
    ranges = list(zip(states.low, states.high, strict=True))
    if isinstance(bounds, dict):
        bounds = _by_name(states, "bounds", bounds, ranges)
    for name, ends in zip(
        states.names, ranges if bounds is None else np.reshape(bounds, (-1, 2)), strict=False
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


def as_walk(
    task: Task, criterion: Criterion, bins: Any = None, bounds: Any = None, action_bins: Any = None
) -> Walk:
    """Trajectories: compiled where there is a table or step function, or else from the env."""
    env = unlimited(task.env) if criterion.horizon else task.env
    warn_of_changing_text(env)
    if not task.has_discrete_spaces:
        if bins is None and spaces.width(env.observation_space) > 1:
            bins = 20
        grids = env_grid.grids(env, bins, bounds, action_bins)
        return EnvWalk(NumberedEnv(env, *grids), criterion)
    if not isinstance(env, EnvWithModel) and (model := task.table()):
        return ModelWalk(model, criterion.episode_length(time_limit(env)))
    return EnvWalk(NumberedEnv(env, *numberings(env)), criterion)


def grids(task: Task, bins: Any, bounds: Any, action_bins: Any) -> tuple[Grid, Numbering]:
    """Over the states and over the actions."""
    if task.problem:
        states = state_grid(task.problem, bins, bounds)
        return states, coarse_actions(task.env.action_space, action_bins)
    if spaces.is_discrete(require_env(task.given).observation_space):
        raise ModelError("This env's observations are discrete, so use EVI, with no grid.")
    return env_grid.grids(task.env, bins, bounds, action_bins)


def as_grid_model(task: Task, bins: Any, bounds: Any, action_bins: Any) -> GridModel:
    states, actions = grids(task, bins, bounds, action_bins)
    return GridModel(generative(task.simulator(), actions, states), states, actions)


def as_sampler(task: Task, criterion: Criterion, action_bins: Any) -> StateSampler:
    if not task.problem and action_bins is None:
        action_bins = env_grid.preset(task.env).action_bins
    actions = coarse_actions(task.env.action_space, action_bins)
    return StateSampler(generative(task.simulator(), actions), criterion, actions)
