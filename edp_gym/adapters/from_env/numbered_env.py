"""An env whose states and actions are numbered, and one long trajectory on it."""

from typing import Any

import numpy as np

from edp_gym import progress
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.masks import Masks
from edp_gym.adapters.from_env.wrappers import strip_wrappers, time_limit, unrendered
from edp_gym.aliases import Env, Floats
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators import sampled
from edp_gym.errors import BrokenEnvError, ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.model import TERMINATED, require_room
from edp_gym.models.spaces.grids import Grid
from edp_gym.models.spaces.numbering import Numbering, OpenNumbering
from edp_gym.models.walks import Walk
from edp_gym.runtime.compiler.kernels import fuse

MAX_STATES = 100_000
# Past this many state-action pairs, states are numbered as they are met rather than all at once.
_MAX_NUMBERED_PAIRS = 2**22


def not_finite(env: Env, name: str) -> ModelError:
    return ModelError(
        f"This method needs finite states and actions, but the {name} is "
        f"{shown(getattr(env, name), 120)}. Use FittedEPI (fitted-epi) or, for a few continuous "
        "dimensions, GridEVI (grid-evi)."
    )


def numberings(env: Env, max_states: int = MAX_STATES) -> tuple[Numbering, Numbering]:
    """Of the observations and the actions. Floats are numbered as they are met."""
    if not spaces.is_discrete(env.action_space):
        raise not_finite(env, "action_space")
    actions, size = Numbering(env.action_space), spaces.n_points(env.observation_space)
    if size <= max_states or size * actions.size <= _MAX_NUMBERED_PAIRS:
        return Numbering(env.observation_space), actions
    return OpenNumbering(env.observation_space, max_states), actions


class NumberedEnv:
    """Steps an env, and fills in a row of `feasible` for each state that it meets."""

    def __init__(self, env: Env, states: Numbering, actions: Numbering) -> None:
        require_room(states.size, actions.size, 24)
        self.env, self.core, self.time_limit = env, strip_wrappers(env), time_limit(env)
        self.states, self.actions = states, actions
        self.masks = Masks(env, actions)
        self.feasible = np.zeros((states.size, actions.size), dtype=bool)
        self.state = TERMINATED
        self.last_observation: Any = None

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> int:
        observation, info = env_api.reset(self.core, seed=seed, options=options)
        return self.enter(observation, info)

    def step(self, action: int) -> tuple[int, float, bool]:
        """The next state or `TERMINATED`, the reward, and whether the env truncated the episode."""
        before = self.state
        progress.count_step()
        try:
            observation, reward, terminated, truncated, info = env_api.step(
                self.core, self.actions.point(action)
            )
            self.state = TERMINATED if terminated else self.enter(observation, info)
            self.last_observation = observation
        except ModelError as error:
            raise self.blame(before, action, error) from None
        return self.state, reward, truncated

    def enter(self, observation: Any, info: dict[str, Any]) -> int:
        """Note that the env is now at this observation."""
        state = self.state = self.states.index(observation)
        mask = None if isinstance(self.actions, Grid) else self.masks.read(observation, info)
        if mask is None:
            if not self.feasible[state].any():
                self.feasible[state] = True
        elif mask.any():
            self.feasible[state] = mask
        else:
            raise BrokenEnvError(
                f"There is no feasible action in state {self.states.name(state)}. Allow at least "
                "one, or return terminated=True on entering it."
            )
        return state

    def blame(self, state: int, action: int, error: ModelError) -> ModelError:
        pair = f"state {self.states.name(state)}, action {self.actions.name(action)}"
        return type(error)(f"In {pair}: {error}")

    def state_dict(self) -> dict[str, Any]:
        return {"feasible": self.feasible, "met": self.states.to_json().get("met")}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        if "feasible" not in progress or progress["feasible"].shape != self.feasible.shape:
            raise ModelError(
                "The saved agent did not reach its problem through this env's reset and step. "
                "Pass the env it was trained on, with the same use_table and max_states."
            )
        self.feasible[:] = progress["feasible"]
        if isinstance(self.states, OpenNumbering):
            self.states.meet(progress["met"])


class EnvWalk(Walk):
    """A trajectory through an env. An episode in progress is kept as its seed and actions."""

    def __init__(self, numbered: NumberedEnv, criterion: Criterion) -> None:
        self.states, self.actions, self.feasible = (
            numbered.states,
            numbered.actions,
            numbered.feasible,
        )
        self._numbered, self._criterion = numbered, criterion
        self._episode: list[int] = []
        self._fused: dict[Any, sampled.Kernel] = {}

    def begin(self) -> None:
        """Play the episode in progress again, since the env may have been used meanwhile."""
        if self._episode:
            self._numbered.reset(self._episode[0])
        for action in self._episode[1:]:
            if (
                not self.feasible[self._numbered.state, action]
                or self._numbered.step(action)[0] < 0
            ):
                self._episode = []  # the seed does not fix this env
                break

    def advance(
        self,
        steps: int,
        rng: np.random.Generator,
        learner: Any,
        choose: sampled.Kernel,
        update: sampled.Kernel,
    ) -> None:
        if not self._fused:
            self._fused = {part: fuse(part) for part in (choose, update)}
        choose, update, numbered = self._fused[choose], self._fused[update], self._numbered
        with unrendered(numbered.env):
            self._walk(rng.random((steps, 3)), learner, choose, update)

    def _walk(
        self, uniforms: Floats, learner: Any, choose: sampled.Kernel, update: sampled.Kernel
    ) -> None:
        numbered = self._numbered
        for seed, u, v in uniforms.tolist():
            if not self._episode:
                self._episode = [int(seed * 2**32)]
                numbered.reset(self._episode[0])
            now = numbered.state, len(self._episode) - 1
            action = choose(learner, self.feasible, now, u, v)
            following, reward, truncated = numbered.step(action)
            terminated = following == TERMINATED
            update(learner, self.feasible, now, action, reward, following, terminated)
            self._episode.append(action)
            over = len(self._episode) > self._criterion.episode_length(numbered.time_limit)
            if truncated and not (terminated or over):
                self._criterion.warn_of_truncation()
            if terminated or truncated or over:
                self._episode = []

    def state_dict(self) -> dict[str, Any]:
        return self._numbered.state_dict() | {"episode": self._episode}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        self._numbered.load_state_dict(progress)
        self._episode = progress["episode"]
