"""Recognises envs, vector envs and games, and says what is wrong with anything else."""

import sys
from typing import Any, TypeVar

import gymnasium as gym

from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.wrappers import keeps_methods_of, layers, strip_wrappers
from edp_gym.adapters.to_env.coupled_env import CoupledEnv
from edp_gym.adapters.to_env.model_env import GameEnv, ModelEnv
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.aliases import Env
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, describe, shown, warn
from edp_gym.models.coupled.problem import WeaklyCoupled
from edp_gym.models.game_model import GameModel
from edp_gym.models.model import Model
from edp_gym.models.problems.game import Game
from edp_gym.models.problems.model import ProblemModel
from edp_gym.models.problems.problem import Problem
from edp_gym.models.step_model import StepModel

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
        arguments = {
            k: v
            for k, v in vector.spec.kwargs.items()
            if k not in ("num_envs", "vectorization_mode")
        }
        arguments = {"max_episode_steps": vector.spec.max_episode_steps} | arguments
        return [gym.make(vector.spec.id, **arguments) for _ in places]
    except Exception as error:
        raise ModelError(
            f"No single env can be had from this {type(vector).__name__} ({describe(error)}). Pass "
            "one."
        ) from None


_Kind = TypeVar("_Kind")


def require_env(env: Any) -> Env:
    if isinstance(env, gym.Env):
        for name in ("observation_space", "action_space"):
            if not isinstance(getattr(env, name, None), gym.Space):
                raise ModelError(f"The env needs a gymnasium.spaces space as its {name}.")
        return env
    if hasattr(env, "num_envs"):
        raise ModelError("This is a vector env. Pass a single env, such as env.envs[0].")
    if isinstance(env, type):
        raise ModelError(f"Pass an instance, {env.__name__}(), rather than the class.")
    if is_game(env):
        raise ModelError(
            "This is a two-player game. Use solve or a game agent such as MinimaxEVI, or fix the "
            "opponent with as_env(game, opponent=...)."
        )
    if hasattr(env, "step") and hasattr(env, "reset"):
        raise ModelError(f"{type(env).__name__} is not a gymnasium.Env. {env_api.OLD_API}")
    cure = f" Pass gym.make({env!r})." if isinstance(env, str) else ""
    raise ModelError(f"Expected a Gymnasium env or a model, not {shown(env)}.{cure}")


def is_pettingzoo(env: Any) -> bool:
    """Without importing PettingZoo, which a user who has such an env has done."""
    module = sys.modules.get("pettingzoo.utils.env")
    return module is not None and isinstance(env, module.ParallelEnv | module.AECEnv)


def is_game(thing: Any) -> bool:
    return isinstance(thing, Game | GameModel) or is_pettingzoo(thing)


def is_problem(thing: Any) -> bool:
    """Whether it is a model or a game, which `as_env` can play."""
    return isinstance(thing, Model | Problem | WeaklyCoupled) or is_game(thing)


def unchanged(env: Any, kind: type[_Kind]) -> _Kind | None:
    """The env of this kind inside `env`, unless a wrapper or a subclass changes what it does."""
    core = strip_wrappers(env)
    return core if isinstance(core, kind) and keeps_methods_of(core, kind) else None


def is_masked_anew(env: Env) -> bool:
    return any(hasattr(layer, "action_masks") for layer in list(layers(env))[:-1])


def native_problem(env: Any) -> Problem | None:
    """The `Problem` that this is, or that it plays unchanged."""
    if isinstance(env, Problem | ProblemModel):
        return env if isinstance(env, Problem) else env.problem
    core = unchanged(env, ProblemEnv) if isinstance(env, gym.Env) else None
    return core.problem if core and not is_masked_anew(env) else None


def native_coupled(env: Any) -> WeaklyCoupled | None:
    """The `WeaklyCoupled` problem that this is, or that it plays unchanged."""
    core = unchanged(env, CoupledEnv) if isinstance(env, gym.Env) else None
    return core.problem if core else env if isinstance(env, WeaklyCoupled) else None


def require_heeded(env: Any, criterion: Criterion) -> None:
    """A `Problem`'s durations and final reward are no part of what its env's `step` returns."""
    problem, core = native_problem(env), getattr(env, "unwrapped", None)
    if problem is None and isinstance(core, ProblemEnv):
        timed = core.problem.duration and not criterion.needs_termination
        if timed or (core.problem.final_reward and criterion.horizon):
            raise ModelError(
                f"The Problem's {'duration' if timed else 'final_reward'} would be lost under this "
                "wrapper. Make the wrapper's change in step, and pass the Problem itself."
            )
    if problem and problem.duration and (criterion.horizon or not criterion.gamma):
        raise ModelError(
            f"A Problem with a duration cannot have {criterion}. A horizon counts steps: to stop "
            "at a time, keep the time in the state, terminate there, and use gamma=1."
        )
    parts = coupled.parts if (coupled := native_coupled(env)) else [problem]
    if not criterion.horizon and any(part and part.final_reward for part in parts):
        warn(
            f"final_reward is never paid under {criterion}. Give a horizon, or add it to the "
            "reward of the step that terminates."
        )


def native_model(env: Env) -> StepModel | None:
    """The table or `Simulator` that an env of ours plays, unless a wrapper changes or masks it."""
    core = unchanged(env, ModelEnv)
    return core.model if core and not is_masked_anew(env) else None


def native_game(env: Any) -> GameModel | None:
    """The table or step function behind an env of ours, unless a wrapper changes it."""
    if is_pettingzoo(env):
        from edp_gym.adapters.to_env.parallel_env import ParallelGame

        return env.game if type(env) is ParallelGame else None
    if (
        isinstance(env, gym.Env)
        and isinstance(core := strip_wrappers(env), GameEnv)
        and native_model(env)
    ):
        return core.game
    return env if isinstance(env, GameModel) else None
