"""The thorough check of an env, and its report."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from edp_gym import spaces, validation
from edp_gym.errors import warn
from edp_gym.models.conversion import native_model
from edp_gym.models.environments import env_api
from edp_gym.models.environments.adoption import Adoption
from edp_gym.models.environments.examination import THOROUGH, CannotRestoreError
from edp_gym.models.environments.player import MAX_STATES
from edp_gym.models.grid_model import GridModel
from edp_gym.models.model import Model
from edp_gym.models.model_env import as_env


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
    env = env_api.require_env(as_env(env) if isinstance(env, Model) else env)
    if native := native_model(env):
        native.refresh()
        noise = native.draw_noise(10 if native.compiled else 1, np.random.default_rng(0))
        native.greedy_backup(np.zeros(native.n_states), noise, 0.0)
        kind = "table" if hasattr(native, "outcomes") else "step function"
        return _report(native, f"its {kind}" if native.compiled else f"its {kind}, not compiled")
    if not spaces.is_discrete(env.observation_space):
        grid = GridModel.for_checking(env)
        pairs = grid.feasible.size
        return Report(f"{grid.way_in}, with GridEVI", grid.states.size, grid.actions.size, pairs)
    adoption = Adoption(env, validation.count("max_states", max_states), THOROUGH)
    table = adoption.table()
    model = table or adoption.sampled
    with contextlib.suppress(CannotRestoreError):
        adoption.sampled  # noqa: B018 (a hook is checked even if the table makes it needless)
    for doubt in adoption.doubts:
        warn(doubt)
    report = _report(model, "its table P" if table else adoption.sampled.restorer.name)
    return dataclasses.replace(report, notes=tuple(adoption.notes), doubts=tuple(adoption.doubts))


def _report(model: Model, way_in: str) -> Report:
    return Report(way_in, len(model.states_in_use()), model.n_actions, model.n_pairs)
