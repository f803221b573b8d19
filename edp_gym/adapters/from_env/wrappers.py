"""What an env's wrappers do and do not change."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import NormalizeReward, TimeLimit

from edp_gym.aliases import Env
from edp_gym.errors import ModelError

# Transparent wrappers: they watch, check, record or truncate, and leave the MDP as it is.
_TRANSPARENT = {
    "gymnasium": {
        *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
        *("RecordVideo", "RenderCollection", "HumanRendering"),
    },
    "stable_baselines3": {"Monitor"},
}
# Where an env has no time limit of its own, trajectories and evaluations are cut here.
FALLBACK_TIME_LIMIT = 1000


def layers(env: Env) -> Iterator[Any]:
    """The wrappers from the outside in, and then the env itself."""
    yield env
    while isinstance(env, gym.Wrapper):
        env = env.env
        yield env


def is_transparent(layer: Any) -> bool:
    kind = type(layer)
    if not isinstance(layer, gym.Wrapper):
        return False
    if kind.__name__ in _TRANSPARENT.get(kind.__module__.partition(".")[0], ()):
        return True
    return (
        keeps_methods_of(layer, gym.Wrapper)
        and layer.observation_space == layer.env.observation_space
        and layer.action_space == layer.env.action_space
    )


def keeps_methods_of(layer: Any, base: type) -> bool:
    """Whether neither a subclass nor a patch has replaced the `reset` or `step` of `base`."""
    return all(
        getattr(getattr(layer, name), "__func__", None) is getattr(base, name)
        for name in ("reset", "step")
    )


def strip_wrappers(env: Env) -> Env:
    """The env under its outer transparent wrappers: the same MDP, faster, with no time limit."""
    core: Env = next(layer for layer in layers(env) if not is_transparent(layer))
    return core


def in_own_units(env: Env) -> Env:
    """The env without `NormalizeReward`, whose scale moves. Wrappers around it are copied."""
    if not any(isinstance(layer, NormalizeReward) for layer in layers(env)):
        return env
    assert isinstance(env, gym.Wrapper)
    if isinstance(env, NormalizeReward):
        return in_own_units(env.env)
    if isinstance(env, gym.RewardWrapper):
        raise ModelError(
            f"{type(env).__name__} acts on the rewards of NormalizeReward, whose scale moves, so "
            "no score would mean anything. Leave NormalizeReward out."
        )
    outer = copy.copy(env)
    outer.env = in_own_units(env.env)
    return outer


def require_fixed_statistics(env: Env) -> None:
    for layer in layers(env):
        if getattr(layer, "update_running_mean", False):
            raise ModelError(
                f"The statistics of {type(layer).__name__} move with every step, so an observation "
                "has no fixed meaning. Leave it out, since the agents scale observations, or "
                "freeze it with update_running_mean = False."
            )


def active_wrappers(env: Env) -> list[str]:
    """The names of the wrappers that may change rewards, actions, observations or dynamics."""
    *wrappers, _ = layers(env)
    names = [type(layer).__name__ for layer in wrappers if not is_transparent(layer)]
    return [name for name in names if name != "ResetToState"]


def declared_time_limit(env: Env) -> int | None:
    limits = [layer._max_episode_steps for layer in layers(env) if isinstance(layer, TimeLimit)]
    attribute: Any = getattr(env.unwrapped, "max_episode_steps", None)
    limits.append(attribute)
    return min((limit for limit in limits if type(limit) is int), default=None)


def time_limit(env: Env) -> int:
    return declared_time_limit(env) or FALLBACK_TIME_LIMIT


def find(env: Env, name: str) -> Any:
    """The attribute of the outermost layer that has it, or None."""
    return next((getattr(layer, name) for layer in layers(env) if hasattr(layer, name)), None)


@contextlib.contextmanager
def unrendered(env: Env) -> Iterator[None]:
    """With ``render_mode="human"``, an env would draw every sample on the screen."""
    base = env.unwrapped
    shown = vars(base).get("render_mode") == "human"
    if shown:
        base.render_mode = None
    try:
        yield
    finally:
        if shown:
            base.render_mode = "human"
