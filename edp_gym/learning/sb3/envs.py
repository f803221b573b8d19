"""The env that an SB3 algorithm trains on: encoded, masked, in copies and perhaps normalised."""

import copy
import functools
import operator
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TransformReward

from edp_gym import validation
from edp_gym.adapters.envs import unlimited
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.masks import MaskLayout, given_mask, mask_method
from edp_gym.adapters.from_env.wrappers import layers, strip_wrappers, time_limit
from edp_gym.adapters.kinds import is_sb3_vector, single_envs
from edp_gym.adapters.to_env.coupled_env import CoupledEnv
from edp_gym.adapters.to_env.problem_env import ProblemEnv
from edp_gym.aliases import Bools, Env, NDArray, Space
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.errors import ModelError, describe, shown, warn
from edp_gym.models import spaces
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import can_be_numbered, rounded, strides_of
from edp_gym.models.spaces.variables import variables_of

_WIDEST_ONE_HOT = 4096


class Encoding:
    """Encodes an env's observations and actions for SB3's neural networks.

    Observations: integers one-hot, bounded reals on [−1, 1], and the rest as they are.
    Under a horizon the time comes last, on [−1, 1] too.

    Actions: up to a million as `Discrete`, and others on [−1, 1], with integers rounded.
    """

    def __init__(
        self, observation_space: Space, action_space: Space, horizon: int | None = None
    ) -> None:
        self.horizon = horizon
        low, high = spaces.limits(observation_space)
        self._hot = spaces.whole_columns(observation_space) & (high - low < _WIDEST_ONE_HOT)
        sizes = (high - low + 1)[self._hot].astype(int)
        self._low, self._high = low[self._hot], high[self._hot]
        self._offsets = np.cumsum(sizes) - sizes
        self._centre, self._radius = (part[~self._hot] for part in _centre_and_radius(low, high))
        self._width = int(sizes.sum()) + len(self._centre)
        self.observation_space = gym.spaces.Box(
            -np.inf, np.inf, (self._width + bool(horizon),), np.float32
        )
        self.actions = Numbering(action_space) if can_be_numbered(action_space) else None
        low, high = spaces.limits(action_space)
        self._lowest, self._strides = low, strides_of(action_space)
        if not self.actions and np.isinf(high - low).any():
            raise ModelError(
                f"SB3 needs finite or bounded real actions, not {shown(action_space, 120)}."
            )
        self._action_centre, self._action_radius = _centre_and_radius(low, high)
        self.action_space: Space = gym.spaces.Box(-1, 1, low.shape, np.float32)
        if self.actions:
            self.action_space = gym.spaces.Discrete(self.actions.size)

    def features(self, rows: NDArray, t: Any = 0) -> NDArray:
        out, whole = np.zeros((len(rows), self._width), np.float32), rows[:, self._hot]
        if not ((whole >= self._low) & (whole <= self._high)).all() or np.isnan(rows).any():
            raise ModelError(f"The observation {shown(rows.tolist(), 200)} is outside its space.")
        out[np.arange(len(rows))[:, None], (whole - self._low).astype(int) + self._offsets] = 1
        out[:, self._width - len(self._centre) :] = (
            rows[:, ~self._hot] - self._centre
        ) / self._radius
        if self.horizon:
            times = np.broadcast_to(2 * t / self.horizon - 1, len(rows))
            return np.column_stack([out, times.astype(np.float32)])
        return out

    def action_rows(self, actions: NDArray) -> NDArray:
        if self.actions:
            return self.actions.rows(actions)
        rows = self._action_centre + self._action_radius * np.clip(actions, -1, 1)
        return rounded(rows, self._lowest, self._strides)


class Unencoded:
    """In place of an `Encoding`, for networks that take observations and actions as they are."""

    horizon = None

    def __init__(self, observation_space: Space, action_space: Space) -> None:
        self.observation_space, self.action_space = observation_space, action_space
        plain = isinstance(action_space, gym.spaces.Discrete) and not action_space.start
        self.actions = Numbering(action_space) if plain else None

    def features(self, rows: NDArray, t: Any = 0) -> Any:
        return spaces.from_rows(self.observation_space, rows)

    def action_rows(self, actions: NDArray) -> NDArray:
        batch = np.shape(actions)[: np.ndim(actions) - len(self.action_space.shape or ())]
        return np.reshape(actions, (*batch, -1))


def _centre_and_radius(low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
    bounded = np.isfinite(high - low) & (high > low)
    low, high = np.where(bounded, low, -1), np.where(bounded, high, 1)
    return (low + high) / 2, (high - low) / 2


class View(gym.Wrapper[Any, Any, Any, Any]):
    """The env that SB3 trains on: the user's, encoded, with infeasible actions replaced.

    A horizon takes the place of the env's time limit, and terminates the episode.

    Attributes:
        replaced: how many infeasible actions gave way to the nearest feasible one.
        masks_seen: the mask of each observation met in which some action is infeasible.
    """

    def __init__(self, env: Env, encoding: Encoding | Unencoded, gamma: float = 1.0) -> None:
        env = unlimited(env) if encoding.horizon else env
        super().__init__(strip_wrappers(env) if encoding.horizon else env)
        self._encoding, self._gamma, self.replaced = encoding, gamma, 0
        self.observation_space = encoding.observation_space
        self.action_space = encoding.action_space
        self._key = spaces.key_function(env.observation_space)
        self._limit = encoding.horizon or time_limit(env)
        self._env_replaces = isinstance(env.unwrapped, ProblemEnv) and not encoding.actions
        self._reads_masks = spaces.is_discrete(env.action_space) and not self._env_replaces
        self._mask_method, self._layout = mask_method(env), MaskLayout(env.action_space)
        self._remember = bool(encoding.actions) and spaces.is_discrete(env.observation_space)
        self._mask: Bools | None = None
        self._age = 0
        self._features: Any = None
        self.masks_seen: dict[tuple[Any, ...], Bools] = {}
        env_api.reset(strip_wrappers(env), seed=0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray, dict[str, Any]]:
        self._age = 0
        observation, info = env_api.reset(self.env, seed=seed, options=options)
        return self._observe(observation, info), info

    def step(self, action: Any) -> tuple[NDArray, float, bool, bool, dict[str, Any]]:
        row = self._encoding.action_rows(action)
        if self._mask is not None and not self._layout.allows(self._mask, row):
            self.replaced += 1
            row = self._layout.nearest(self._mask, row)
        if actions := self._encoding.actions:
            move = actions.point(actions.index_of_row(row))
        else:
            move = spaces.from_rows(self.env.action_space, row)
        observation, reward, terminated, truncated, info = env_api.step(self.env, move)
        self._age += 1
        self.replaced += self._env_replaces and "action" in info
        if horizon := self._encoding.horizon:
            if self._age >= horizon and not terminated:
                reward, terminated = reward + self._gamma * self._final_reward(), True
            if truncated and not terminated:
                Horizon(horizon, 1.0).warn_of_truncation()
        if not terminated:
            self._observe(observation, info)
        elif isinstance(self._encoding, Unencoded) and observation is not None:
            self._features = observation  # hindsight replay reads the goal that was reached
        # SB3 reads "episode" as its monitor's summary, and writes keys of its own.
        info = {key: value for key, value in info.items() if key != "episode"}
        return self._features, reward, terminated, truncated or self._age >= self._limit, info

    def _final_reward(self) -> float:
        core = self.env.unwrapped
        return core.final_reward() if isinstance(core, ProblemEnv | CoupledEnv) else 0.0

    def _observe(self, observation: Any, info: dict[str, Any]) -> Any:
        key = self._key(observation)
        given = given_mask(self._mask_method, observation, info) if self._reads_masks else None
        self._mask = None if given is None else self._layout.kept(given)
        if self._mask is not None and not self._mask.any():
            raise ModelError(
                f"There is no feasible action at the observation {shown(observation)}."
            )
        if self._mask is not None and self._remember and not self._mask.all():
            self.masks_seen[key] = self._layout.joint(self._mask)
        raw = isinstance(self._encoding, Unencoded)
        self._features = (
            observation if raw else self._encoding.features(np.array([key]), self._age)[0]
        )
        return self._features

    def action_masks(self) -> Bools:
        """As sb3-contrib wants it: by action for a `Discrete`, and otherwise by entry."""
        if not (actions := self._encoding.actions):
            return self._layout.by_entry(self._mask)
        if self._mask is None:
            return np.ones(actions.size, bool)
        return self._layout.joint(self._mask)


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
