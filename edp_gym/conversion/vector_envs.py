"""The single envs inside a Gymnasium `VectorEnv` or an SB3 `VecEnv`."""

import sys
from typing import Any

import gymnasium as gym

from edp_gym.aliases import Env
from edp_gym.errors import ModelError, describe, warn

# Wrappers that leave the MDP as it is. These only check or rearrange what the envs return.
_NOT_MISSED = {"DictInfoToList", "VecCheckNan"}
# These record episodes, or scale the rewards, which we give in the env's own units.
_TRANSPARENT = {"RecordEpisodeStatistics", "VecMonitor", "VecVideoRecorder", "NormalizeReward"}


def is_sb3_vector(env: Any) -> bool:
    """Without importing SB3, which a user who has such an env has done."""
    module = sys.modules.get("stable_baselines3.common.vec_env")
    return module is not None and isinstance(env, module.VecEnv)


def is_vector(env: Any) -> bool:
    return isinstance(env, gym.vector.VectorEnv) or is_sb3_vector(env)


def single_env(vector: Any) -> Env:
    """One that stands for all, for methods that put an env in states of their own choosing."""
    first, *others = single_envs(vector, 2 if not hasattr(vector.unwrapped, "envs") else None)
    if any(_recipe(other) != _recipe(first) for other in others):
        raise ModelError("The envs of this vector env differ. Pass the one that you want solved.")
    return first


def _recipe(env: Env) -> str:
    spec = env.unwrapped.spec
    return repr((type(env.unwrapped).__name__, spec and spec.kwargs))


def single_envs(vector: Any, most: int | None = None) -> list[Env]:
    while vector is not vector.unwrapped:
        inner = "venv" if is_sb3_vector(vector) else "env"
        name = type(vector).__name__
        if name in _TRANSPARENT or (name == "VecNormalize" and not vector.norm_obs):
            warn(
                f"The envs are taken out of the vector env, so its {name} has no effect. To go "
                f"without it, pass env.{inner}."
            )
        elif name not in _NOT_MISSED:
            raise ModelError(
                f"{name} changes what the vector env does, and a single env would lack that. Pass "
                f"env.{inner}, with any change that you need as a wrapper of each env."
            )
        vector = getattr(vector, inner)
    places = range(vector.num_envs)[:most]
    if hasattr(vector, "envs"):
        return [vector.envs[k] for k in places]
    try:
        if hasattr(vector, "env_fns"):
            return [vector.env_fns[k]() for k in places]
        if is_sb3_vector(vector):  # a bound method brings its env along from the other process
            return [method.__self__ for method in vector.get_attr("reset", places)]
        own = {
            k: v
            for k, v in vector.spec.kwargs.items()
            if k not in ("num_envs", "vectorization_mode")
        }
        own = {"max_episode_steps": vector.spec.max_episode_steps} | own
        return [gym.make(vector.spec.id, **own) for _ in places]
    except Exception as error:
        raise ModelError(
            f"No single env can be had from this {type(vector).__name__} ({describe(error)}). Pass "
            "one."
        ) from None
