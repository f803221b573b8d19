"""Copies of an env that step side by side, so that a policy is called once for all of them."""

import contextlib
import copy
import sys
import time
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.utils import EzPickle

from edp_gym import deadline
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.attributes import attributes, is_display, plain_pickle
from edp_gym.adapters.from_env.copying import Constants
from edp_gym.adapters.from_env.env_simulator import EnvSimulator, Instance
from edp_gym.adapters.from_env.generators import Generators, generators_outside, state_of
from edp_gym.adapters.from_env.wrappers import layers
from edp_gym.aliases import Env, Floats, Ints
from edp_gym.errors import ModelError, describe
from edp_gym.models.noise import summary
from edp_gym.models.simulation.rollouts import RandomActor
from edp_gym.runtime.rng.global_generators import global_generators_kept, is_global

# In bytes: constants that copies share, and the most that a copy may take besides.
_LARGE, _LARGEST_COPY = 2**20, 20 * 2**20
_COPIES, _CHECKED_STEPS, _FEWEST_CHECKED = 32, 64, 8


class SideBySide(EnvSimulator):
    """Each step has a seed, so paths with the same noise point meet the same random numbers.

    That needs an env whose seeds fix its episodes, and copies that play those same episodes. Where
    that is not seen, this is a plain `EnvSimulator`.

    Attributes:
        why_one_instance: the reason for that, or "".
        seconds_per_step: in the check. Only `max_seconds` goes by it.
        replays: whether an episode was seen to be the same whatever came before it. It is enough
            for copies that it is the same after the same, as where a last action outlives a reset.
    """

    def __init__(self, env: Env, declared_limit: int | None) -> None:
        super().__init__(env, declared_limit)
        self._copies: dict[int, Instance] = {}
        self._runs, self._steps_checked = 0, _CHECKED_STEPS
        with super().running(), global_generators_kept():
            self.why_one_instance = self._obstacle()
        self.batch_size = 1 if self.why_one_instance else _COPIES
        self._copies.clear()

    def _obstacle(self) -> str:
        env_api.reset(self._core, seed=0)
        self._constants = Constants(self._core, _LARGE)
        outside = generators_outside(self._core)
        before = list(map(state_of, outside))
        began = time.perf_counter()
        self._episodes([self._original], hurries=True)
        self.seconds_per_step = (time.perf_counter() - began) / self._steps_checked
        drawn = [
            generator
            for generator, was in zip(outside, before, strict=True)
            if state_of(generator) != was
        ]
        self._generators = Generators(self._core, drawn)
        first, self._expected = self._original_episodes(), self._original_episodes()
        self.replays = np.array_equal(first, self._expected)
        if not self.replays and not np.array_equal(self._original_episodes(), self._expected):
            return "the same seed gave two different episodes"
        self._constants.changed()
        try:
            if self._sets_its_own_seed():
                return "its reset sets a seed of its own"
            if np.array_equal(self._episodes([self._copy(), self._copy()]), self._expected):
                return ""
        except Exception as error:
            return f"it cannot be copied ({describe(error)})"
        return "its copies do not play as it does"

    def _original_episodes(self) -> Floats:
        return self._episodes([Instance(self._core, self._generators)])

    def _episodes(self, instances: list[Instance], hurries: bool = False) -> Floats:
        """What the first instance shows in some seeded random play, beside any others."""
        streams = [np.random.default_rng(k) for k in range(len(instances))]
        seen, over, enough = [], [True] * len(instances), 0.99 * deadline.seconds_left()
        for t in range(self._steps_checked):
            if hurries and t >= _FEWEST_CHECKED and deadline.seconds_left() < enough:
                self._steps_checked = t
                break
            for k, (instance, rng) in enumerate(zip(instances, streams, strict=True)):
                if over[k] or instance.age == min(self.time_limit, 2 * _CHECKED_STEPS // 3):
                    instance.reset(int(rng.integers(2**31)))
                states = self._states([instance])
                actions = RandomActor(rng).act(self, states, t, np.zeros(1, int))
                step = self.advance(
                    states, self.nearest_feasible(states, actions), rng.random((1, 1, 1))
                )
                over[k] = bool(step.terminated[0] or step.truncated[0])
                seen += [[*step.states.rows[0], step.rewards[0], over[k]]] * (k == 0)
        return np.array(seen)

    def _sets_its_own_seed(self) -> bool:
        """Then all copies would play one episode, unless seeding each step changed the env."""
        states = []
        for seed in (123_456, 987_654_321):
            (instance := self._copy()).reset(seed)
            assert instance.generators
            states.append(instance.generators.states())
        return any(first == second for first, second in zip(*states, strict=True))

    def _copy(self) -> Instance:
        kept = {
            id(thing): thing
            for _, thing in attributes(self._core)
            if isinstance(thing, types.ModuleType) or is_global(thing) or is_display(thing)
        }
        kept |= self._constants.by_id() | {
            id(generator): generator for generator in self._generators.shared
        }
        twin = _deep_copy(self._core, memo := dict(kept))
        if sum(sys.getsizeof(memo[key]) for key in memo.keys() - kept) > _LARGEST_COPY:
            raise ModelError(f"a copy takes over {_LARGEST_COPY >> 20} MB")
        for layer, other in zip(layers(self._core), layers(twin), strict=True):
            if isinstance(layer, EzPickle):
                _copy_plain_attributes(layer, other)
        env_api.reset(twin, seed=0)  # which may make its generators
        return Instance(twin, Generators(twin, self._generators.shared))

    def _instance(self, place: int) -> Instance:
        if self.why_one_instance:
            return self._original
        if place not in self._copies:
            self._copies[place] = self._copy()
        return self._copies[place]

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Each time the runs have doubled, what the copies share is seen to be unchanged."""
        kept = contextlib.nullcontext() if self.why_one_instance else global_generators_kept()
        with super().running(), kept:
            yield
        self._runs += 1
        if self._copies and self._runs.bit_count() == 1 and (changed := self._constants.changed()):
            raise ModelError(
                f"The env changed its large attribute {changed[0]!r} in place, which its copies "
                "share, since it seemed constant. Make a new one in reset, or in step."
            )

    @property
    def assumptions(self) -> tuple[str, ...]:
        same = f"copies of the env play as it does, as they did for {self._steps_checked} steps"
        return () if self.why_one_instance else (same,)

    def behaviour(self, pairs: Ints) -> Floats | None:
        """The copies are made again if the env has changed."""
        if self.why_one_instance:
            return None
        with self.running():
            *_, episodes = (self._original_episodes() for _ in range(2))
        if not np.array_equal(episodes, self._expected):
            self._expected, self._copies = episodes, {}
            self._constants = Constants(self._core, _LARGE)
        return summary(episodes) if len(episodes) == _CHECKED_STEPS else None

    def __reduce__(self) -> tuple[Any, ...]:
        return SideBySide, (self._core, self.declared_limit)

    def evidence(self) -> Floats:
        """The steps that one on a worker must repeat. Raises `ValueError` if none could."""
        if self.why_one_instance or not self.replays:
            raise ValueError(self.why_one_instance or "a reset keeps something of the last episode")
        return self._expected


def _deep_copy(env: Env, memo: dict[int, Any]) -> Env:
    """A closure that the env keeps, such as ``lambda: self.np_random...``, then reads the copy."""
    cells: list[tuple[types.CellType, Any]] = []
    for _, function in attributes(env):
        if isinstance(function, types.FunctionType) and function.__closure__:
            new_cells = [(types.CellType(), cell.cell_contents) for cell in function.__closure__]
            memo[id(function)] = twin = types.FunctionType(
                function.__code__,
                function.__globals__,
                argdefs=function.__defaults__,
                closure=tuple(cell for cell, _ in new_cells),
            )
            twin.__kwdefaults__, cells = function.__kwdefaults__, cells + new_cells
    copied = copy.deepcopy(env, memo)
    for cell, content in cells:
        cell.cell_contents = memo.get(id(content), content)
    return copied


def _copy_plain_attributes(layer: Any, twin: Any) -> None:
    """`EzPickle` builds a copy from the first arguments, and so loses what was set since."""
    for name, value in vars(layer).items():
        plain = isinstance(value, int | float | str | tuple | list | dict | np.ndarray | None)
        content = plain_pickle(value) if plain else None
        if content and content != plain_pickle(vars(twin).get(name)):
            vars(twin)[name] = copy.deepcopy(value)
