"""A Gymnasium env as a batched simulator, which needs only `reset` and `step`."""

import array
import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit

from edp_gym import deadline
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.generators import Generators, generators_outside, state_of
from edp_gym.adapters.from_env.masks import MaskLayout, given_mask, mask_method
from edp_gym.adapters.from_env.wrappers import (
    FALLBACK_TIME_LIMIT,
    layers,
    strip_wrappers,
    unrendered,
)
from edp_gym.aliases import Bools, Env, Floats, Ints
from edp_gym.errors import BrokenEnvError, ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.simulation.metrics import as_columns, numeric
from edp_gym.models.simulation.simulator import (
    BatchSimulator,
    Draws,
    Episode,
    Restart,
    States,
    StepResult,
    Visit,
)
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import can_be_numbered
from edp_gym.runtime.rng.global_generators import global_generators_kept


class Instance:
    """One env object, which one path has to itself.

    Args:
        generators: with them, each step has a seed. Without, it goes on from the reset's.
    """

    def __init__(self, env: Env, generators: Generators | None = None) -> None:
        self.env, self.generators, self.mask_method = env, generators, mask_method(env)
        self.episode, self.age, self.failed = array.array("d"), 0, False
        self.reseed: Callable[[int], object] = int
        self.observation: Any = None
        self.info: dict[str, Any] = {}
        self.step_info = self.info

    def reset(self, seed: int) -> None:
        if self.generators:
            self.generators.reseed(seed)
        self.observation, self.info = env_api.reset(self.env, seed=seed)
        self.episode, self.age, self.failed = array.array("d", [seed]), 0, False
        if self.generators:
            self.reseed = self.generators.reseeder()

    def step(self, action: Any, row: list[float], seed: int) -> tuple[float, bool, bool]:
        """The reward, and whether it terminated or was truncated. `row` is that of the action."""
        self.reseed(seed)
        self.observation, reward, terminated, truncated, self.info = env_api.step(self.env, action)
        self.episode.extend([*row, seed])
        self.age, self.step_info = self.age + 1, self.info
        return reward, terminated, truncated and not terminated


class EnvSimulator(BatchSimulator):
    """Plays one episode after another on the env itself, and on its own stream of random numbers.

    Args:
        declared_limit: the env's time limit, if it states one. Episodes can go on past it.
    """

    batch_size, expensive = 1, True
    dimension, compiled = 1, False

    def __init__(self, env: Env, declared_limit: int | None) -> None:
        self.env, self._core, self.declared_limit = env, strip_wrappers(env), declared_limit
        self.time_limit = declared_limit or FALLBACK_TIME_LIMIT
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self._key = spaces.key_function(env.observation_space)
        self._width = spaces.width(env.observation_space)
        self._actions = Numbering(env.action_space) if can_be_numbered(env.action_space) else None
        finite = np.isfinite(spaces.n_points(env.action_space))
        self._masks = MaskLayout(env.action_space) if finite else None
        self._original = Instance(self._core)

    @property
    def stochastic(self) -> bool:
        return True

    def last_path_was_random(self) -> bool:
        """That episode is played again, with an eye on every generator that the env can reach."""
        episode, instance = self._instance(0).episode, Instance(self._core)
        seed, generators = int(episode[0]), Generators(self._core, generators_outside(self._core))
        steps = np.reshape(episode[1:], (-1, spaces.width(self.action_space) + 1))
        with self.running(), global_generators_kept():
            Generators(self._core).reseed(seed + 1)  # or they would end as they are now
            unused = [*generators.states(), state_of(np.random.default_rng(seed))]
            instance.reset(seed)
            for move, (*row, _) in zip(self._moves(steps[:, :-1]), steps.tolist(), strict=True):
                has_drawn = any(state not in unused for state in generators.states())
                if has_drawn or any(self._take(instance, move, row, 0)[1:]):
                    break
            generators = Generators(self._core, generators.shared)  # it may have made more
            return any(state not in unused for state in generators.states())

    def _instance(self, place: int) -> Instance:
        return self._original

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Time limits under other wrappers are lifted too."""
        with contextlib.ExitStack() as stack, unrendered(self.env):
            for layer in layers(self._core):
                if isinstance(layer, TimeLimit):
                    stack.callback(setattr, layer, "_max_episode_steps", layer._max_episode_steps)
                    layer._max_episode_steps = 2**62
            yield

    def start(self, count: int, rng: np.random.Generator) -> States:
        instances = list(map(self._instance, range(count)))
        for instance in instances:
            instance.reset(int(rng.integers(2**31)))
        return self._states(instances)

    def advance(self, states: States, actions: Floats, uniforms: Floats) -> StepResult:
        deadline.check()
        instances, seeds = _instances(states), (uniforms[:, 0, 0] * 2**53).astype(np.int64).tolist()
        outcomes = map(self._take, instances, self._moves(actions), actions.tolist(), seeds)
        rewards, terminated, truncated = map(np.array, zip(*outcomes, strict=True))
        return StepResult(
            self._states(instances, terminated, states), rewards, terminated, truncated
        )

    def _moves(self, actions: Floats) -> Iterable[Any]:
        """The rows as the env takes them."""
        if self._actions or not self.action_space.shape:
            return map(self._action, actions)
        return (
            [move.copy() for move in spaces.from_rows(self.action_space, actions)]
            if len(actions)
            else []
        )

    def _take(
        self, instance: Instance, move: Any, row: list[float], seed: int
    ) -> tuple[float, bool, bool]:
        """An env need not work past its time limit: its data may have run out."""
        try:
            return instance.step(move, row, seed)
        except Exception:
            if instance.age < (self.declared_limit or np.inf):
                raise
            instance.failed = True
            return 0.0, False, True

    def _states(
        self, instances: Sequence[Instance], ended: Any = (), before: States | None = None
    ) -> States:
        """Those that the instances are in. Nothing is read of one whose episode has `ended`."""
        visits, rows = np.empty(len(instances), object), np.empty((len(instances), self._width))
        for k, instance in enumerate(instances):
            if before and before.visits is not None and (ended[k] or instance.failed):
                visits[k], rows[k] = before.visits[k], before.rows[k]
                continue
            mask = self._read_mask(instance, instance.observation, instance.info)
            visits[k] = Visit(instance.observation, mask, instance)
            rows[k] = self._row(instance.observation)
        if not np.isfinite(rows).all():
            raise self._no_point(visits[np.isfinite(rows).all(axis=1).argmin()].observation)
        return States(rows, visits)

    def _row(self, observation: Any) -> Any:
        try:
            row = observation.ravel() if type(observation) is np.ndarray else self._key(observation)
        except (TypeError, ValueError, LookupError):
            raise self._no_point(observation) from None
        if len(row) != self._width:
            raise self._no_point(observation)
        return row

    def _no_point(self, observation: Any) -> ModelError:
        return BrokenEnvError(
            f"The env's observation {shown(observation, 200)} is not a finite point of "
            f"{shown(self.observation_space, 120)}. Correct its step, or its space."
        )

    def _read_mask(
        self, instance: Instance, observation: Any, info: dict[str, Any]
    ) -> Bools | None:
        given = given_mask(instance.mask_method, observation, info) if self._masks else None
        return None if given is None or not self._masks else self._masks.kept(given)

    def _action(self, row: Floats) -> Any:
        if self._actions:
            return self._actions.point(self._actions.index_of_row(row))
        return spaces.from_rows(self.action_space, row)

    def metrics(self, states: States, actions: Floats, uniforms: Floats) -> dict[str, Floats]:
        return as_columns([numeric(instance.step_info) for instance in _instances(states)])

    def restarter(self, count: int, rng: np.random.Generator) -> Restart:
        def restart(states: States, which: Bools, luck: Floats) -> States:
            if not which.any():
                return states
            instances = _instances(states[which])
            for instance, u in zip(instances, luck[which].tolist(), strict=True):
                instance.reset(int(u * 2**53) % 2**31)
            fresh, states = self._states(instances), states[np.arange(len(states))]
            states.rows[which], states.visits[which] = fresh.rows, fresh.visits  # type: ignore[index]
            return states

        return restart

    def episodes(self, states: States) -> list[Episode] | None:
        return [copy.copy(instance.episode) for instance in _instances(states)]

    def revisit(self, rows: Floats, episodes: list[Episode] | None, places: Ints) -> States:
        """An instance that is not at the end of its episode plays it again."""
        assert episodes
        instances = list(map(self._instance, places.tolist()))
        for instance, episode in zip(instances, episodes, strict=True):
            if instance.episode == episode:
                continue
            instance.reset(int(episode[0]))
            steps = np.reshape(episode[1:], (-1, spaces.width(self.action_space) + 1))
            for move, (*row, seed) in zip(self._moves(steps[:, :-1]), steps.tolist(), strict=True):
                mask = self._read_mask(instance, instance.observation, instance.info)
                barred = (
                    self._masks and mask is not None and not self._masks.allows(mask, np.array(row))
                )
                if barred or any(self._take(instance, move, row, int(seed))[1:]):
                    instance.reset(int(episode[0]))  # the seeds do not fix this env
                    break
        return self._states(instances)

    def refresh(self) -> None:
        """The user may have played the env meanwhile."""
        self._original = Instance(self._core)

    def start_at(self, row: Floats, count: int, rng: np.random.Generator) -> States:
        observation = spaces.from_rows(self.observation_space, row)
        instances = _instances(self.start(count, rng))
        if not all(self._place(instance, observation) for instance in instances):
            raise ModelError(
                f"The env cannot be started at {shown(observation)}, since it does not heed "
                'reset(options={"state": ...}). Give it that hook, as ResetToState does, or leave '
                "start out."
            )
        return self._states(instances)

    def resume(self, states: States, truncated: Bools) -> tuple[States, Bools]:
        instances, cut = _instances(states), truncated.copy()
        for k in np.flatnonzero(truncated):
            instance = instances[k]
            cut[k] = instance.failed or not self._place(instance, instance.observation)
        return self._states(instances, cut | ~truncated, states), cut

    def _place(self, instance: Instance, observation: Any) -> bool:
        """Through the hook, if the env has one."""
        row = np.array(self._row(observation))
        with contextlib.suppress(Exception):
            options = {"state": copy.deepcopy(observation)}
            instance.observation, instance.info = instance.env.reset(options=options)
            instance.age = 0
            return np.array_equal(self._row(instance.observation), row)
        return False

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        raise TypeError("Only the generative form of an env can go back to a state.")

    def _known_masks(self, states: States) -> list[Bools | None]:
        return [] if states.visits is None else [visit.mask for visit in states.visits]

    def masks(self, states: States, actions: Numbering) -> Bools:
        masks = np.ones((len(states), actions.size), bool)
        for k, mask in enumerate(self._known_masks(states)):
            if self._masks and mask is not None:
                masks[k] = self._masks.joint(mask)
        return masks

    def env_masks(self, states: States, by_entry: bool = False) -> Bools | None:
        if not self._masks or not states.is_masked:
            return None
        if by_entry or not self._masks.is_joint:
            return np.array(list(map(self._masks.by_entry, self._known_masks(states))))
        return self.masks(states, self._masks.actions)

    def allows(self, states: States, actions: Floats) -> Bools:
        allowed = np.ones(len(states), bool)
        for k, mask in enumerate(self._known_masks(states)):
            if self._masks and mask is not None:
                allowed[k] = self._masks.allows(mask, actions[k])
        return allowed

    def nearest_feasible(self, states: States, actions: Floats) -> Floats:
        wrong = np.flatnonzero(~self.allows(states, actions))
        actions, masks = actions.copy(), self._known_masks(states)
        for k in wrong:
            if (mask := masks[k]) is None or not mask.any() or not self._masks:
                raise self.dead_end(states.rows[k])
            actions[k] = self._masks.nearest(mask, actions[k])
        return actions


def _instances(states: States) -> list[Instance]:
    assert states.visits is not None
    return [visit.instance for visit in states.visits]
