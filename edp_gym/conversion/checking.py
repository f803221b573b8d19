"""The thorough check of an env, and its report."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from edp_gym import spaces
from edp_gym.conversion.kinds import native_model
from edp_gym.conversion.sources import grids
from edp_gym.conversion.task import Task
from edp_gym.errors import warn
from edp_gym.from_env.classic_control import preset
from edp_gym.from_env.env_simulator import GenerativeEnvSimulator
from edp_gym.from_env.model_finder import ModelFinder
from edp_gym.from_env.numbered_env import MAX_STATES
from edp_gym.from_env.restore_check import THOROUGH, CannotRestoreError
from edp_gym.models.grid_model import GridModel
from edp_gym.models.model import Model
from edp_gym.models.step_model import StepModel


@dataclasses.dataclass(frozen=True)
class Report:
    """What `check_hook` found.

    Attributes:
        way_in: how agents will reach the env's dynamics.
        states, actions, pairs: how many are in use; for a continuous env, on the default grid.
        notes: findings that do no harm.
        doubts: findings that were also issued as warnings.
    """

    way_in: str
    states: int
    actions: int
    pairs: int
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    def __str__(self) -> str:
        sizes = f"{self.states:,} states, {self.actions:,} actions, {self.pairs:,} feasible pairs"
        lines = [f"No fault found. Agents reach this env through {self.way_in}: {sizes}."]
        lines += [f"Note: {note}" for note in self.notes]
        return "\n".join(lines + [f"Doubt: {doubt}" for doubt in self.doubts])


def check_hook(env: Any, *, max_states: int = MAX_STATES) -> Report:
    """Check that an env can be put in any state, and then behaves as it does in natural play.

    Raises `ModelError`, naming the cause, for a fault. It plays up to 20,000 steps, so it can
    miss a fault that random play does not meet.
    """
    task = Task(env)
    env, problem = task.env, task.problem
    if not task.has_discrete_spaces and (problem or not spaces.is_discrete(env.observation_space)):
        return _check_on_a_grid(task)
    if native := task.model() if problem else native_model(env):
        assert isinstance(native, StepModel)
        native.refresh()
        noise = native.draw_noise(10 if native.compiled else 1, np.random.default_rng(0))
        native.greedy_backup(np.zeros(native.n_states), noise, 0.0)
        return _report(native, f"its {native.form}{'' if native.compiled else ', not compiled'}")
    finder = ModelFinder(env, max_states, THOROUGH)
    table = finder.table
    model = table or finder.sampled
    with contextlib.suppress(CannotRestoreError):
        finder.sampled  # noqa: B018 (a hook is checked even if the table makes it needless)
    for message in finder.warnings:
        warn(message)
    report = _report(model, "its table P" if table else finder.sampled.restorer.name)
    return dataclasses.replace(report, notes=tuple(finder.notes), doubts=tuple(finder.warnings))


def _check_on_a_grid(task: Task) -> Report:
    """Any bounds will do, since no node is sampled."""
    limits = np.nan_to_num(spaces.limits(task.env.observation_space), posinf=1e9, neginf=-1e9)
    states, actions = grids(task, None, None if preset(task.env).bins else limits.T, None)
    simulator, pairs = task.simulator().generative(actions, states), states.size * actions.size
    if isinstance(simulator, GenerativeEnvSimulator):
        way_in = simulator.way_back.name
    else:
        way_in, pairs = "its step function", GridModel(simulator, states, actions).feasible.sum()
        simulator.behaviour(simulator.pairs_to_probe())
    return Report(f"{way_in}, with GridEVI", states.size, actions.size, int(pairs))


def _report(model: Model, way_in: str) -> Report:
    return Report(way_in, len(model.states_in_use()), model.n_actions, model.n_pairs)
