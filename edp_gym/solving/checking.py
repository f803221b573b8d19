"""Checks an env as `solve` does, and says which method it will get."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from edp_gym.adapters.from_env.env_grid import preset
from edp_gym.adapters.from_env.env_model import EnvModel
from edp_gym.adapters.from_env.generative import GenerativeEnvSimulator, generative
from edp_gym.adapters.from_env.numbered_env import MAX_STATES
from edp_gym.adapters.from_env.restore_check import CannotRestoreError
from edp_gym.adapters.from_env.side_by_side import SideBySide
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import HiddenStateError, TooManyStatesError, warn
from edp_gym.learning.sources import grids
from edp_gym.models import spaces
from edp_gym.models.grid_model import GridModel
from edp_gym.models.model import Model
from edp_gym.models.step_model import StepModel
from edp_gym.solving.choosing import fitted_method, tabular_choice
from edp_gym.solving.coupled import CoupledMethod
from edp_gym.solving.methods import GridMethod, Request


@dataclasses.dataclass(frozen=True)
class Report:
    """What `check_hook` found.

    Attributes:
        way_in: how agents will reach the env's dynamics.
        states, actions, pairs: how many are in use; for a continuous env, on the default grid. They
            are 0 where there is neither a table nor a grid.
        notes: findings that do no harm.
        doubts: findings that were also issued as warnings.
        method, reason: the agent that `solve` takes, by its command-line name, and why.
    """

    way_in: str
    states: int
    actions: int
    pairs: int
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    method: str = ""
    reason: str = ""

    def __str__(self) -> str:
        sizes = f": {self.states:,} states, {self.actions:,} actions, {self.pairs:,} feasible pairs"
        way_in = self.way_in + sizes * bool(self.states)
        lines = [
            f"No fault found. Agents reach this env through {way_in}.",
            f"What solve will do: {self.reason}",
        ]
        lines += [f"Note: {note}" for note in self.notes]
        return "\n".join(lines + [f"Doubt: {doubt}" for doubt in self.doubts])


def check_hook(env: Any, *, max_states: int = MAX_STATES) -> Report:
    """Check that an env can be put in any state, and then behaves as it does in natural play.

    Raises `ModelError`, naming the cause, for a fault. In an env with discrete spaces that includes
    hidden state, which `solve` and ``edp-gym check`` accept. It plays a few thousand steps, so it
    can miss a fault that random play does not meet. The report's method is for a discount.
    """
    task = Task(env)
    if task.has_discrete_spaces and not (task.problem or task.native_model or task.coupled):
        with contextlib.suppress(TooManyStatesError):
            finder = task.finder(max_states)
            if max_states == MAX_STATES and not finder.table:
                with contextlib.suppress(HiddenStateError):  # the full check names the attribute
                    task.limit_search()
            task.model(max_states)
    return check(task, criterion_of())


def check(task: Task, criterion: Criterion) -> Report:
    """Raises `ModelError` only for a fault that `solve` would refuse, or warn of."""
    request = Request(criterion)
    if task.coupled:
        priced = CoupledMethod(task, request)
        return Report("its parts' tables", 0, 0, 0, method=priced.name, reason=priced.reason)
    if criterion.horizon:
        task.under(criterion)
    choice = tabular_choice(task, request, forecast=True)
    if not isinstance(choice, str):
        assert choice.model
        report = _of_model(task, choice.model)
        return dataclasses.replace(report, method=choice.kind.name, reason=choice.reason)
    fitted = fitted_method(task, request)
    method, reason = fitted.name, fitted.reason_for(choice)
    if GridMethod.settings_for(task, request):
        method, reason = GridMethod.name, GridMethod.reason_for(choice)
        reason += " If the grid proves too coarse, FittedEPI takes over."
    return dataclasses.replace(_without_a_model(task), method=method, reason=reason)


def _of_model(task: Task, model: Model) -> Report:
    sizes = len(model.states_in_use()), model.n_actions, model.n_pairs
    if task.problem or task.native_model:
        assert isinstance(model, StepModel)
        model.refresh()
        noise = model.draw_noise(10 if model.compiled else 1, np.random.default_rng(0))
        model.greedy_backup(np.zeros(model.n_states), noise, 0.0)
        return Report(f"its {model.form}{'' if model.compiled else ', not compiled'}", *sizes)
    finder = task.finder()
    with contextlib.suppress(CannotRestoreError):
        finder.sampled  # noqa: B018 (a hook is checked even if the table makes it needless)
    for message in finder.warnings:
        warn(message)
    way_in = model.restorer.name if isinstance(model, EnvModel) else "its table P"
    return Report(way_in, *sizes, tuple(finder.notes), tuple(finder.issued + finder.warnings))


def _without_a_model(task: Task) -> Report:
    simulator = task.simulator(copies=True)
    if not isinstance(simulator, SideBySide):
        simulator.behaviour(simulator.pairs_to_probe())
    alone = simulator.why_one_instance if isinstance(simulator, SideBySide) else ""
    notes = (f"One instance plays in turn, on one core, since {alone}.",) if alone else ()
    if not spaces.is_discrete(simulator.observation_space):
        with contextlib.suppress(Exception):  # it need not be written for states that it never met
            return dataclasses.replace(_on_a_grid(task), notes=notes)
    return Report("reset and step" if simulator.expensive else "its step function", 0, 0, 0, notes)


def _on_a_grid(task: Task) -> Report:
    """Any bounds will do, since no node is sampled."""
    limits = np.nan_to_num(spaces.limits(task.env.observation_space), posinf=1e9, neginf=-1e9)
    states, actions = grids(task, None, None if preset(task.env).bins else limits.T, None)
    simulator = generative(task.simulator(), actions, states)
    way_in, pairs = "its step function", states.size * actions.size
    if isinstance(simulator, GenerativeEnvSimulator):
        way_in = simulator.restorer.name
    else:
        pairs = GridModel(simulator, states, actions).feasible.sum()
    return Report(f"{way_in}, with GridEVI", states.size, actions.size, int(pairs))
