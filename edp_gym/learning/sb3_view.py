"""An env as SB3's networks want it: one flat observation, and actions they can always take."""

from typing import Any

import gymnasium as gym
import numpy as np

from edp_gym import spaces
from edp_gym.aliases import Bools, Env, NDArray, Space
from edp_gym.conversion.envs import unlimited
from edp_gym.criteria.horizon import Horizon
from edp_gym.errors import ModelError, shown
from edp_gym.from_env import env_api
from edp_gym.from_env.masks import Masks
from edp_gym.from_env.wrappers import peel, time_limit
from edp_gym.spaces.numbering import Numbering, nearest_feasible
from edp_gym.spaces.projection import can_be_numbered, rounded, strides_of
from edp_gym.to_env.problem_env import ProblemEnv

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


class View(gym.Env[Any, Any]):
    """The env that SB3 trains on. It replaces an infeasible action by the nearest feasible one.

    `replaced` counts those.
    `masks_seen` holds the mask of each observation met in which some action is infeasible.
    A horizon takes the place of the env's time limit, and terminates the episode.
    """

    def __init__(self, env: Env, encoding: Encoding | Unencoded, gamma: float = 1.0) -> None:
        self._env, self._encoding, self._gamma, self.replaced = env, encoding, gamma, 0
        if encoding.horizon:
            self._env = peel(env := unlimited(env))
        self.observation_space = encoding.observation_space
        self.action_space = encoding.action_space
        self._key, self._limit = (
            spaces.key_function(env.observation_space),
            encoding.horizon or time_limit(env),
        )
        self._masks = Masks(env, encoding.actions) if encoding.actions else None
        self._replaces = isinstance(env.unwrapped, ProblemEnv) and not encoding.actions
        self._remember = spaces.is_discrete(env.observation_space)
        self._mask: Bools | None = None
        self._age = 0
        self.masks_seen: dict[tuple[Any, ...], Bools] = {}
        env_api.reset(peel(env), seed=0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray, dict[str, Any]]:
        self._age = 0
        return self._observe(*env_api.reset(self._env, seed=seed, options=options)), {}

    def step(self, action: Any) -> tuple[NDArray, float, bool, bool, dict[str, Any]]:
        if self._mask is not None and not self._mask[action]:
            self.replaced += 1
            action = nearest_feasible(self._mask, action)
        if self._encoding.actions:
            move = self._encoding.actions.point(int(action))
        else:
            move = spaces.from_rows(self._env.action_space, self._encoding.action_rows(action))
        observation, reward, terminated, truncated, info = env_api.step(self._env, move)
        self._age, self.replaced = (
            self._age + 1,
            self.replaced + (self._replaces and "action" in info),
        )
        if horizon := self._encoding.horizon:
            if self._age >= horizon and not terminated:
                reward, terminated = reward + self._gamma * self._final_reward(), True
            if truncated and not terminated:
                Horizon(horizon, 1.0).warn_of_truncation()
        features = self._features if terminated else self._observe(observation, info)
        truncated = truncated or self._age >= self._limit
        return (
            features,
            reward,
            terminated,
            truncated,
            {k: info[k] for k in info.keys() & {"is_success"}},
        )

    def _final_reward(self) -> float:
        core = self._env.unwrapped
        return core.final_reward() if isinstance(core, ProblemEnv) else 0.0

    def _observe(self, observation: Any, info: dict[str, Any]) -> Any:
        key = self._key(observation)
        self._mask = self._masks.read(observation, info) if self._masks else None
        if self._mask is not None and not self._mask.any():
            raise ModelError(
                f"There is no feasible action at the observation {shown(observation)}."
            )
        if self._mask is not None and self._remember and not self._mask.all():
            self.masks_seen[key] = self._mask
        raw = isinstance(self._encoding, Unencoded)
        self._features: Any = (
            observation if raw else self._encoding.features(np.array([key]), self._age)[0]
        )
        return self._features

    def action_masks(self) -> Bools:
        assert self._encoding.actions
        return np.ones(self._encoding.actions.size, bool) if self._mask is None else self._mask
