"""Text in an observation, such as MiniGrid's mission, is left out if it never changes."""

import copy
import functools
import math
import operator
from typing import Any

import numpy as np

from edp_gym.adapters.from_env.wrappers import find, strip_wrappers, unrendered
from edp_gym.aliases import Env
from edp_gym.errors import BrokenEnvError, HiddenStateError, shown, warn
from edp_gym.models import spaces

OLD_API = (
    "That is the old Gym API. Subclass gymnasium.Env, accept reset(*, seed=None, options=None), "
    "and return (observation, info) from reset and (observation, reward, terminated, truncated, "
    "info) from step. The package shimmy can wrap an env that you cannot edit."
)


def reset(env: Env, **keywords: Any) -> tuple[Any, dict[str, Any]]:
    try:
        result = env.reset(**keywords)
    except (TypeError, AssertionError) as error:
        if any(sign in str(error) for sign in ("unexpected keyword argument", "`env.reset()`")):
            raise BrokenEnvError(f"The env's reset does not fit: {error}. {OLD_API}") from None
        raise
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise BrokenEnvError(f"The env's reset does not return (observation, info). {OLD_API}")
    return result


def step(env: Env, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
    try:
        result = env.step(action)
        observation, reward, terminated, truncated, info = result
    except ValueError as error:
        if "expected 5, got 4" in str(error):
            raise BrokenEnvError(f"The env's step returns four values. {OLD_API}") from None
        raise
    return observation, as_reward(reward), bool(terminated), bool(truncated), info


def as_reward(reward: Any) -> float:
    if not isinstance(reward, float | int):
        if np.size(reward) != 1:
            raise BrokenEnvError(
                f"The env's reward is a vector, {shown(reward)}. Reduce it to one number, for "
                "example with gymnasium.wrappers.TransformReward."
            )
        reward = np.asarray(reward).item()
        if not isinstance(reward, float | int):
            raise BrokenEnvError(f"The env's reward is {shown(reward)}. It must be a number.")
    if not math.isfinite(reward):
        raise BrokenEnvError(f"The env's reward is {'NaN' if reward != reward else reward}.")
    return float(reward)


_EPISODES, _STEPS = 30, 10


def require_constant_text(env: Env) -> None:
    if not hasattr(env.observation_space, "spaces") or not (
        routes := spaces.text_fields(env.observation_space)
    ):
        return
    core, actions, firsts = strip_wrappers(env), copy.deepcopy(env.action_space), dict[Any, str]()
    actions.seed(0)

    def note(observation: Any) -> None:
        for route in routes:
            text = functools.reduce(operator.getitem, route, observation)
            if firsts.setdefault(route, text) != text:
                raise HiddenStateError(
                    f"The text {route[-1]!r} changes, from {shown(firsts[route])} to "
                    f"{shown(text)}, and no policy sees it. Give it as a number, with an "
                    "ObservationWrapper."
                )

    with unrendered(env):
        for seed in range(_EPISODES):
            note(reset(core, seed=seed)[0])
            for _ in range(0 if find(env, "action_masks") else _STEPS):
                observation, _, terminated, truncated, _ = step(core, actions.sample())
                if terminated or truncated:
                    break
                note(observation)


def warn_of_changing_text(env: Env) -> None:
    """For agents that can learn from the rest of the observation."""
    try:
        require_constant_text(env)
    except HiddenStateError as error:
        warn(str(error))
