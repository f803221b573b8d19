"""The vector env that an SB3 algorithm trains on, and the statistics that normalise it."""

import copy
import functools
import operator
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TransformReward

from edp_gym import validation
from edp_gym.aliases import Env
from edp_gym.conversion.vector_envs import is_sb3_vector, single_envs
from edp_gym.errors import ModelError, describe, shown, warn
from edp_gym.from_env.wrappers import layers
from edp_gym.learning.sb3_view import View
from edp_gym.spaces.variables import variables_of

# Wrappers that `gym.make` adds, or whose work the agent takes over.
_NOT_MISSED = {"PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "EnvWithModel"}


def warn_of_dropped_wrappers(given: Any, view: View) -> None:
    kept = {type(layer).__name__ for layer in layers(view)}
    names = {type(layer).__name__ for layer in layers(given) if isinstance(layer, gym.Wrapper)}
    for name in sorted(names - kept - _NOT_MISSED):
        reason = (
            "so that scores are in the env's own units. Pass normalize=True in its place"
            if name == "NormalizeReward"
            else "since the horizon ends episodes that it would not see end"
        )
        warn(f"SB3 trains without the env's {name}, {reason}.")


def copies(env: Env, vector: Any, n_envs: int | None) -> list[Env]:
    if vector is not None:
        return single_envs(vector)
    count = validation.at_most("n_envs", 1 if n_envs is None else n_envs, 4096)
    try:
        return [env, *(copy.deepcopy(env) for _ in range(count - 1))]
    except Exception as error:
        raise ModelError(
            f"n_envs needs copies of the env, and it has none ({describe(error)}). Pass a VecEnv."
        ) from None


def of_views(views: list[View], reward_scale: float) -> Any:
    """The monitors are inside, so that SB3 reports episodes in the env's own units."""
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv

    def scaled(view: View) -> Env:
        return TransformReward(Monitor(view), functools.partial(operator.mul, reward_scale))

    return DummyVecEnv([functools.partial(scaled, view) for view in views])


def monitored(vector: Any) -> Any:
    """A user's own, with a monitor where it lacks one and has the env's own rewards."""
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecMonitor, is_vecenv_wrapped

    watched = is_vecenv_wrapped(vector, VecMonitor) or vector.env_is_wrapped(Monitor)[0]
    return vector if watched or normaliser_of(vector) else VecMonitor(vector)


def normalised(vector: Any, normalize: Any, gamma: float) -> Any:
    from stable_baselines3.common.vec_env import VecNormalize

    if not isinstance(normalize, bool | Mapping):
        raise ModelError(
            f"normalize must be True, False or VecNormalize's arguments, not {shown(normalize)}."
        )
    if normalize is False:
        return vector
    floats = isinstance(vector.observation_space, gym.spaces.Box | gym.spaces.Dict)
    given = {} if normalize is True else normalize
    return VecNormalize(vector, **{"gamma": gamma, "norm_obs": floats, **given})


def normaliser_of(vector: Any) -> Any:
    from stable_baselines3.common.vec_env import unwrap_vec_normalize

    return unwrap_vec_normalize(vector) if is_sb3_vector(vector) else None


def frames_over_normaliser(vector: Any) -> int:
    """How many normalised frames make an observation, or 0 if it is made in some other way."""
    from stable_baselines3.common.vec_env import VecFrameStack

    frames, normaliser = 1, normaliser_of(vector)
    while normaliser and vector is not normaliser:
        if vector.observation_space != vector.venv.observation_space:
            is_stack = isinstance(vector, VecFrameStack) and vector.observation_space.shape
            is_on_last_axis = is_stack and not vector.stacked_obs.channels_first
            frames *= vector.stacked_obs.n_stack if is_on_last_axis else 0
        vector = vector.venv
    return frames


def normalised_frames(normaliser: Any, observations: Any, frames: int) -> Any:
    """Observations as the network sees them. A stack starts with frames of 0, which stay 0."""
    if frames == 1 or not normaliser.norm_obs:
        return normaliser.normalize_obs(observations)
    if not frames:
        raise ModelError(
            "A wrapper changes the observations of VecNormalize, so the agent cannot normalise "
            "them itself. Give that env's observations to agent.sb3.predict."
        )
    stack = np.stack(np.split(observations, frames, axis=-1))
    is_padding = ~stack.any(axis=tuple(range(2, stack.ndim)), keepdims=True)
    return np.concatenate(np.where(is_padding, 0, normaliser.normalize_obs(stack)), axis=-1)


class SpacesOf(gym.Env[Any, Any]):
    """The spaces of a vector env."""

    def __init__(self, vector: Any) -> None:
        self.observation_space, self.action_space = vector.observation_space, vector.action_space


def takes_as_it_is(env: Env, policy: Any, recipe: bool) -> bool:
    """Whether the env goes to the networks unencoded, as it would in SB3's own scripts."""
    observations, actions = env.observation_space, env.action_space
    if variables_of(observations) or getattr(actions, "start", np.zeros(1)).any():
        return False
    if isinstance(observations, gym.spaces.Dict):
        return "MultiInput" in str(policy)
    return isinstance(observations, gym.spaces.Box) and (recipe or "Cnn" in str(policy))
