"""From whatever the user has to a model."""

import contextlib
from typing import Any

import numpy as np

from edp_gym.aliases import Env
from edp_gym.errors import ModelError
from edp_gym.models import env_api, toy_text
from edp_gym.models.env_model import EnvModel
from edp_gym.models.env_table import read_table
from edp_gym.models.hook import Hook
from edp_gym.models.model import Model
from edp_gym.models.model_env import ModelEnv
from edp_gym.models.player import MAX_STATES, Player, numberings
from edp_gym.models.step_model import StepModel
from edp_gym.models.survey import Survey
from edp_gym.models.walks import EnvWalk, ModelWalk, Walk
from edp_gym.models.wrappers import keeps_methods_of, peel, time_limit
from edp_gym.registry import DEFAULT_TIME_LIMIT


def as_model(env: Any, *, use_table: bool = True) -> Model:
    """The model of an env. With `use_table=False` it goes through `reset` and `step` only."""
    if isinstance(env, Model):
        return env
    env = env_api.require_env(env)
    if use_table and (model := table_model(env)):
        return model
    player = Player(env, *numberings(env))
    restorer = toy_text.ToyTextState(player) if toy_text.is_toy_text(env) else Hook(player)
    survey = Survey(restorer, MAX_STATES)
    survey.list_all()
    return EnvModel(restorer, survey.start, "this env has no table")


def table_model(env: Env) -> StepModel | None:
    core: Any = peel(env)
    if isinstance(core, ModelEnv) and keeps_methods_of(core, ModelEnv):
        return core.model
    if toy_text.is_toy_text(env):
        base: Any = env.unwrapped
        states, actions = numberings(env)
        masks = None
        if hasattr(base, "action_mask"):
            masks = np.array([base.action_mask(s) for s in range(states.size)], dtype=bool)
        return read_table(base.P, states, actions, masks, base.initial_state_distrib)
    return None


def as_walk(env: Any, bins: Any = None, bounds: Any = None, action_bins: Any = None) -> Walk:
    """Trajectories: compiled where there is a table or step function, or else from the env."""
    if isinstance(env, StepModel):
        return ModelWalk(env, DEFAULT_TIME_LIMIT)
    if isinstance(env, EnvModel):
        return EnvWalk(Player(env.env, *numberings(env.env)))
    env = env_api.require_env(env)
    with contextlib.suppress(ModelError):
        if model := table_model(env):
            return ModelWalk(model, time_limit(env))
    return EnvWalk(Player(env, *numberings(env)))


def known_masks(env: Env) -> Any:
    """The feasible actions by state index, where they can be known without playing."""
    with contextlib.suppress(ModelError):
        if model := table_model(env):
            return model.feasible
    return None
