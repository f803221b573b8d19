"""A Gymnasium env as a batched simulator, whose batches of paths are of one."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit

from edp_gym import deadline, spaces
from edp_gym.aliases import Bools, Env, Floats, Ints
from edp_gym.errors import ModelError, shown
from edp_gym.from_env import env_api
from edp_gym.from_env.generators import stratified_seeds
from edp_gym.from_env.masks import Masks
from edp_gym.from_env.replay_check import ReplayCheck
from edp_gym.from_env.restoring import way_back
from edp_gym.from_env.wrappers import layers, peel, time_limit, unrendered
from edp_gym.simulation.figures import as_columns, numeric
from edp_gym.simulation.simulator import BatchSimulator, Draws, States, StepResult, Visit
from edp_gym.spaces.grids import Grid
from edp_gym.spaces.numbering import Numbering


class EnvSimulator(BatchSimulator):
    """Plays episodes by `reset` and `step` alone, on the env's own stream of random numbers.

    Its `generative` form can also go back to a state.
    """

    batch_size, expensive = 1, True
    dimension, compiled = 1, False

    def __init__(self, env: Env, limit: int | None = None) -> None:
        self._env, self._core, self.time_limit = env, peel(env), limit or time_limit(env)
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._key = spaces.key_function(env.observation_space)
        self._width = spaces.width(env.observation_space)
        finite = spaces.is_discrete(env.action_space)
        self._actions = Numbering(env.action_space) if finite else None
        self._masks = Masks(env, self._actions) if self._actions else None
        self._indices: dict[bytes, int] = {}

    @property
    def stochastic(self) -> bool:
        return True

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Time limits under other wrappers are lifted too."""
        with contextlib.ExitStack() as stack, unrendered(self._env):
            for layer in layers(self._core):
                if isinstance(layer, TimeLimit):
                    stack.callback(setattr, layer, "_max_episode_steps", layer._max_episode_steps)
                    layer._max_episode_steps = 2**62
            yield

    def start(self, count: int, rng: np.random.Generator) -> States:
        return self._reset(int(rng.integers(2**31)))

    def _reset(self, seed: int) -> States:
        return self._enter(*env_api.reset(self._core, seed=seed))

    def advance(self, states: States, actions: Floats, uniforms: Floats) -> StepResult:
        observation, reward, terminated, truncated, self._info = env_api.step(
            self._core, self._action(actions[0])
        )
        reached = states if terminated else self._enter(observation, self._info)
        flags = np.array([[terminated], [truncated and not terminated]])
        return StepResult(reached, np.array([reward]), flags[0], flags[1])

    def figures(self, states: States, actions: Floats, uniforms: Floats) -> dict[str, Floats]:
        return as_columns([numeric(self._info)])

    def start_at(self, row: Floats, count: int, rng: np.random.Generator) -> States:
        self.start(count, rng)
        observation = spaces.from_rows(self.observation_space, row)
        if (placed := self._placed(observation, self._row(observation)[None])) is None:
            raise ModelError(
                f"The env cannot be started at {shown(observation)}, since it does not heed "
                'reset(options={"state": ...}). Give it that hook, as ResetToState does, or leave '
                "start out."
            )
        return placed

    def resume(self, truncated: States) -> States | None:
        return self._placed(_visit(truncated).observation, truncated.rows)

    def _placed(self, observation: Any, rows: Floats) -> States | None:
        with contextlib.suppress(Exception):
            placed = self._enter(*self._core.reset(options={"state": observation}))
            if np.array_equal(placed.rows, rows):
                return placed
        return None

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        raise TypeError("Only the generative form of an env can go back to a state.")

    def _enter(self, observation: Any, info: dict[str, Any]) -> States:
        """The state that the env is now in."""
        visits = np.empty(1, object)
        visits[0] = Visit(observation, self._read_mask(observation, info))
        return States(self._row(observation)[None], visits)

    def _read_mask(self, observation: Any, info: dict[str, Any]) -> Bools | None:
        mask = self._masks.read(observation, info) if self._masks else None
        return None if mask is None else mask.copy()

    def _row(self, observation: Any) -> Floats:
        plain = isinstance(observation, np.ndarray)
        return np.array(observation.ravel() if plain else self._key(observation), float)

    def _index(self, action: Floats) -> int:
        assert self._actions
        if (key := action.tobytes()) not in self._indices:
            self._indices[key] = int(self._actions.indices(action[None])[0])
        return self._indices[key]

    def _action(self, row: Floats) -> Any:
        if self._actions:
            return self._actions.point(self._index(row))
        return spaces.from_rows(self.action_space, row)

    def masks(self, states: States, actions: Numbering) -> Bools:
        masks = np.ones((len(states), actions.size), bool)
        for k, mask in enumerate(self._known_masks(states) if self._masks else ()):
            if mask is not None:
                masks[k] = mask
        return masks

    def _known_masks(self, states: States) -> Iterator[Bools | None]:
        return (_visit(states, k).mask for k in range(len(states)))

    def allows(self, states: States, actions: Floats) -> Bools:
        mask = _visit(states).mask
        return np.array([mask is None or mask[self._index(actions[0])]])

    def generative(self, actions: Numbering, grid: Grid | None = None) -> BatchSimulator:
        return GenerativeEnvSimulator(self._env, self.time_limit, actions, grid)


class GenerativeEnvSimulator(EnvSimulator):
    """Puts the env back in a state before each draw. A noise point seeds its generators."""

    def __init__(self, env: Env, limit: int, actions: Numbering, grid: Grid | None) -> None:
        super().__init__(env, limit)
        self._check = ReplayCheck(env, actions)
        self.way_back = way_back(self._check, grid)
        self._current: Visit | None = None

    @property
    def stochastic(self) -> bool:
        return self._check.random

    def _reset(self, seed: int) -> States:
        self._check.generators.reseed(seed)
        return super()._reset(seed)

    def _enter(self, observation: Any, info: dict[str, Any]) -> States:
        states = super()._enter(copy.deepcopy(observation), info)
        self._current = _visit(states)
        self._current.snapshot = self.way_back.snapshot()
        return states

    def _row(self, observation: Any) -> Floats:
        row = super()._row(observation)
        if row.shape != (self._width,) or not np.isfinite(row).all():
            raise ModelError(
                f"The env's observation {shown(observation, 200)} is not a finite point of "
                f"{shown(self.observation_space, 120)}. Correct its step, or its space."
            )
        return row

    def _visits(self, states: States) -> Iterator[Visit]:
        """A bare row, such as a node of a grid, is its observation."""
        if states.visits is not None:
            return iter(states.visits)
        return (Visit(spaces.from_rows(self.observation_space, row), None) for row in states.rows)

    def _known_masks(self, states: States) -> Iterator[Bools | None]:
        if states.visits is not None:
            return super()._known_masks(states)
        if not self._check.masked:
            return iter(())
        return (
            self._read_mask(v.observation, self.way_back.restore(v)) for v in self._visits(states)
        )

    def advance(self, states: States, actions: Floats, uniforms: Floats) -> StepResult:
        visit = _visit(states)
        if visit is not self._current:
            self.way_back.restore(visit)
        self._current = None
        self._check.generators.reseed(_seeds(uniforms[0])[0])
        result = super().advance(states, actions, uniforms)
        if not self.stochastic:
            visit.taken = actions[0], result.states.rows[0], result.rewards[0], result.terminated[0]
        return result

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        following, rewards, terminated, _ = out = Draws.zeros(
            len(states), uniforms.shape[1], self._width
        )
        self._current, seeds, group = None, list[int](), -1
        # This seed is for any generator that is out of our reach.
        self._core.reset(seed=_seeds(uniforms[groups[0]])[0] % 2**32)
        for k, (visit, action) in enumerate(zip(self._visits(states), actions, strict=True)):
            if group != (group := groups[k]):
                seeds = _seeds(uniforms[group])
            deadline.check()
            for i, seed in enumerate(seeds):
                if i == 0 and visit.taken and (visit.taken[0] == action).all():
                    _, following[k, 0], rewards[k, 0], terminated[k, 0] = visit.taken
                    continue
                self.way_back.restore(visit)
                self._check.generators.reseed(seed)
                observation, rewards[k, i], ended, *_ = env_api.step(
                    self._core, self._action(action)
                )
                terminated[k, i] = ended
                if not ended:
                    following[k, i] = self._row(observation)
        return out

    def lost_state(self) -> bool:
        return self.way_back.lost_state()

    def behaviour(self, pairs: Ints) -> Floats | None:
        self._current = None
        return self._check.behaviour()


def _visit(states: States, k: int = 0) -> Visit:
    assert states.visits is not None
    visit: Visit = states.visits[k]
    return visit


def _seeds(uniforms: Floats) -> list[int]:
    """Several seeds are stratified by the first number that the env then draws."""
    first = int(uniforms[0, 0] * 2**53)
    if len(uniforms) == 1:
        return [first]
    return stratified_seeds(len(uniforms), np.random.default_rng(first))
