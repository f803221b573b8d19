"""A continuous env, sampled at the nodes of a grid and interpolated between them."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import scipy

from edp_gym import spaces
from edp_gym.aliases import Env, Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.from_env import classic_control, env_api
from edp_gym.from_env.generators import stratified_seeds
from edp_gym.from_env.global_generators import (
    global_generators_kept,
)
from edp_gym.from_env.hook import ResetToState
from edp_gym.from_env.rehearsal import Rehearsal
from edp_gym.from_env.restore_check import HOOK_CURE
from edp_gym.from_env.wrappers import unrendered
from edp_gym.progress import counting_steps
from edp_gym.spaces.grids import CylinderGrid, Grid
from edp_gym.spaces.interpolation import interpolation, require_room_for


class GridModel:
    """Sets the state through the hook, or else through an attribute `state` equal to it."""

    def __init__(self, env: Env, bins: Any, bounds: Any, action_bins: Any) -> None:
        self.env = env
        if spaces.is_discrete(env.observation_space):
            raise ModelError("This env's observations are discrete, so use EVI, with no grid.")
        states, self.actions = classic_control.grids(env, bins, bounds, action_bins)
        assert isinstance(states, Grid)
        self.states = states
        require_room_for(states, self.actions.size)
        self.feasible = np.ones((states.size, self.actions.size), dtype=bool)
        with unrendered(env), global_generators_kept(), counting_steps("Checking the env"):
            self._rehearsal = rehearsal = Rehearsal(env, self.actions)
            self._core, self._masks = rehearsal.core, rehearsal.masks
            self._generators = rehearsal.generators
            self._find_way_in()

    @property
    def random(self) -> bool:
        """Whether a step was seen to draw a random number."""
        return self._rehearsal.random

    @classmethod
    def for_checking(cls, env: Env) -> Self:
        """Any bounds will do, since no node is sampled."""
        low, high = np.nan_to_num(spaces.limits(env.observation_space), posinf=1e9, neginf=-1e9)
        bounds = None if classic_control.preset(env).bins else np.stack([low, high], axis=1)
        return cls(env, None, bounds, None)

    def _find_way_in(self) -> None:
        rehearsal = self._rehearsal
        self.way_in, self._hooked = "the hook", self._core
        if not rehearsal.has_hook():
            if not hasattr(self._core.unwrapped, "state"):
                raise ModelError(f"GridEVI must put the env in any state. {HOOK_CURE}")
            self.way_in = "its attribute state"
            self._hooked = ResetToState(self._core, self._state_setter())
        if miss := rehearsal.first_miss(
            rehearsal.takes,
            lambda take: self._hooked.reset(options={"state": take.observation})[1],
            self.states.spacing.min(),
        ):
            raise ModelError(
                f"Put in a state through {self.way_in}, the env does not repeat the step it took "
                f"from {miss.observation!r}. Either the observation is not the whole state, a "
                "wrapper changes it, a time limit is returned as terminated, or the env has "
                f"randomness that self.np_random does not fix. {HOOK_CURE}"
            )

    def _state_setter(self) -> Callable[[Any, Any], None]:
        def set_state(base: Any, observation: Any) -> None:
            row = self._rehearsal.row(observation)
            if isinstance(self.states, CylinderGrid):
                row = np.array([np.arctan2(row[1], row[0]), row[2]])
            if row.size != np.size(base.state):
                raise ModelError(f"The env's attribute state is not its observation. {HOOK_CURE}")
            base.state = row.reshape(np.shape(base.state))[()]

        return set_state

    def refresh(self) -> None:
        pass

    def fingerprint(self) -> str:
        return ""

    def pairs_to_probe(self) -> Ints:
        return np.zeros(0, np.int64)

    def behaviour(self, pairs: Ints) -> Floats:
        return self._rehearsal.behaviour()

    def draws(
        self, n: int, rng: np.random.Generator, scheme: str
    ) -> Iterator[tuple[int, Any, Floats]]:
        """One transition at a time for each pair: a count of 1, its weights, and its reward.

        Stratified, a node's actions share seeds, whose first uniforms are spread evenly. Other
        draws are not spread, so if nodes shared seeds too, the same luck would build up in all.
        """
        spread = range(self.states.size * (scheme == "stratified"))
        by_node = np.array([stratified_seeds(n, rng) for _ in spread])
        for seeds in by_node.T if spread else [None] * n:
            with unrendered(self.env):
                weights, rewards = self._draw(rng, seeds)
            yield 1, weights, rewards

    def _draw(self, rng: np.random.Generator, shared: Ints | None) -> tuple[Any, Floats]:
        states, actions = self.states, self.actions
        rows = np.zeros((states.size * actions.size, spaces.width(states.space)))
        rewards, going = np.zeros(len(rows)), np.zeros(len(rows))
        self._core.reset(seed=(seed := int(rng.integers(2**32))))
        self._generators.reseed(seed)
        for state, node in enumerate(states.rows(np.arange(states.size))):
            for action in range(actions.size):
                observation = spaces.from_rows(states.space, node)
                _, info = self._hooked.reset(options={"state": observation})
                if action == 0 and self._masks and (mask := self._masks.read(info)) is not None:
                    self.feasible[state] = mask
                if self.feasible[state, action]:
                    pair = state * actions.size + action
                    if shared is not None:
                        self._generators.reseed(int(shared[state]))
                    observation, rewards[pair], ended, *_ = env_api.step(
                        self._core, actions.point(action)
                    )
                    if not ended:
                        rows[pair], going[pair] = states.key(observation), 1
        weights = scipy.sparse.diags_array(going) @ interpolation(states, rows)
        return weights, rewards
