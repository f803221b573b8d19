"""From whatever the user has to a model, or to trajectories."""

import contextlib
from typing import Any

from edp_gym import spaces, validation
from edp_gym.aliases import Env
from edp_gym.errors import ModelError, warn
from edp_gym.models.environments import classic_control, env_api
from edp_gym.models.environments.adoption import Adoption
from edp_gym.models.environments.player import MAX_STATES, Player, numberings
from edp_gym.models.environments.wrappers import keeps_methods_of, layers, peel, time_limit
from edp_gym.models.model import Model
from edp_gym.models.model_env import ModelEnv, Modelled, as_env
from edp_gym.models.step_model import StepModel
from edp_gym.models.walks import EnvWalk, ModelWalk, Walk


def as_model(env: Any, *, use_table: bool = True, max_states: int = MAX_STATES) -> Model:
    """The model of an env, after a quick form of `check_hook`. A model is returned as it is.

    It is the env's own table or `Simulator` if it has one that it follows. Otherwise it samples
    the env, through the hook if there is one, and from snapshots if not.

    Args:
        use_table: False goes through `reset` and `step` only.
        max_states: the cap on states that have to be found by exploration.
    """
    if isinstance(env, Model):
        return env
    env = env_api.require_env(env)
    if isinstance(env, Modelled):
        return env.chosen_model
    if use_table and (native := native_model(env)):
        return native
    adoption = Adoption(env, validation.count("max_states", max_states))
    model = (adoption.table() if use_table else None) or adoption.sampled
    if isinstance(played := env.unwrapped, ModelEnv):
        model.assumptions += played.model.assumptions
    for doubt in adoption.doubts:
        warn(doubt)
    return model


def native_model(env: Env) -> StepModel | None:
    """The model that an env of ours plays, unless a wrapper changes it or adds masks."""
    core = peel(env)
    masked = any(hasattr(layer, "action_masks") for layer in list(layers(env))[:-1])
    if isinstance(core, ModelEnv) and keeps_methods_of(core, ModelEnv) and not masked:
        return core.model
    return None


def table_model(env: Env) -> StepModel | None:
    """The env's table or `Simulator` if it can be trusted, for those who can do without."""
    with contextlib.suppress(ModelError):
        return native_model(env) or Adoption(env).table()
    return None


def as_walk(env: Any, bins: Any = None, bounds: Any = None, action_bins: Any = None) -> Walk:
    """Trajectories: compiled where there is a table or step function, or else from the env."""
    env = env_api.require_env(as_env(env) if isinstance(env, Model) else env)
    if not all(map(spaces.is_discrete, (env.observation_space, env.action_space))):
        if bins is None and spaces.width(env.observation_space) > 1:
            bins = 20
        return EnvWalk(Player(env, *classic_control.grids(env, bins, bounds, action_bins)))
    if not isinstance(env, Modelled) and (model := table_model(env)):
        return ModelWalk(model, time_limit(env))
    return EnvWalk(Player(env, *numberings(env)))
