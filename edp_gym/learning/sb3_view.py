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
from edp_gym.from_env.masks import MaskLayout, given_mask, mask_method
from edp_gym.from_env.wrappers import peel, time_limit
from edp_gym.spaces.numbering import Numbering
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


class View(gym.Wrapper[Any, Any, Any, Any]):
    """The env that SB3 trains on: the user's, encoded, with infeasible actions replaced.

    A horizon takes the place of the env's time limit, and terminates the episode.

    Attributes:
        replaced: how many infeasible actions gave way to the nearest feasible one.
        masks_seen: the mask of each observation met in which some action is infeasible.
    """

    def __init__(self, env: Env, encoding: Encoding | Unencoded, gamma: float = 1.0) -> None:
        env = unlimited(env) if encoding.horizon else env
        super().__init__(peel(env) if encoding.horizon else env)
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
        env_api.reset(peel(env), seed=0)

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
        return core.final_reward() if isinstance(core, ProblemEnv) else 0.0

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
