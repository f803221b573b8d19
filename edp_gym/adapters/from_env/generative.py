"""An env with vector observations that is put back in a state before each draw."""

import contextlib
import copy
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym import deadline
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.copying import Copier
from edp_gym.adapters.from_env.env_simulator import EnvSimulator, Instance
from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.from_env.hook import ResetToState, echo
from edp_gym.adapters.from_env.masks import Masks
from edp_gym.adapters.from_env.restore_check import HOOK_CURE
from edp_gym.adapters.from_env.wrappers import strip_wrappers, time_limit, unrendered
from edp_gym.aliases import Bools, Env, Floats, Ints
from edp_gym.errors import ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.noise import summary
from edp_gym.models.simulation.simulator import BatchSimulator, Draws, States, StepResult, Visit
from edp_gym.models.spaces.grids import CylinderGrid, Grid
from edp_gym.models.spaces.numbering import Numbering, nearest_feasible
from edp_gym.progress import count_step, counting_steps
from edp_gym.runtime.rng.global_generators import GlobalDraws, global_generators_kept

Info = dict[str, Any]
_STEPS, _FEWEST_STEPS = 300, 30


class RecordedStep(NamedTuple):
    """Where a step was taken from, the seed that fixed it, and what came of it."""

    visit: Visit
    seed: int
    row: Floats
    reward: float
    terminated: bool


class ReplayCheck:
    """Records some steps, which a restored env must then repeat.

    Attributes:
        random: whether a step was seen to draw a random number.
        masked: whether a state was seen to have an action mask.
    """

    def __init__(self, env: Env, actions: Numbering) -> None:
        self._env, self.core, self._actions = env, strip_wrappers(env), actions
        self._masks = None if isinstance(actions, Grid) else Masks(env, actions)
        self._key, self.random = spaces.key_function(env.observation_space), False
        with self.at_work():
            env_api.reset(self.core, seed=0)
            self.generators = Generators(self.core)
            with GlobalDraws() as draws:
                self.recorded = self.play()
            if draws.seen:
                self.generators = Generators(self.core, draws.seen)
                self.recorded = self.play()
        self.masked = any(step.visit.mask is not None for step in self.recorded)

    @contextlib.contextmanager
    def at_work(self) -> Iterator[None]:
        with unrendered(self._env), global_generators_kept(), counting_steps("Checking the env"):
            yield

    def row(self, observation: Any) -> Floats:
        return np.array(self._key(observation), dtype=float)

    def play(self, snapshot: Callable[[], bytes | None] = lambda: None) -> list[RecordedStep]:
        recorded, age, limit = [], 0, min(time_limit(self._env), 200)
        enough = 0.95 * deadline.seconds_left()  # a slow env is checked less, under max_seconds
        for seed in range(_STEPS):
            if seed >= _FEWEST_STEPS and deadline.seconds_left() < enough:
                break
            if age == 0:
                self.generators.reseed(seed)
                observation, info = env_api.reset(self.core, seed=seed)
            before = spaces.from_rows(self._env.observation_space, self.row(observation))
            mask = self._masks.read(observation, info) if self._masks else None
            visit = Visit(before, None if mask is None else mask.copy(), snapshot=snapshot())
            observation, reward, terminated, truncated, info = self._step(visit, seed)
            recorded.append(RecordedStep(visit, seed, self.row(observation), reward, terminated))
            age = 0 if terminated or truncated or age + 1 >= limit else age + 1
        return recorded

    def _step(self, visit: Visit, seed: int) -> tuple[Any, float, bool, bool, Info]:
        """One step with the action and the randomness that `seed` picks."""
        action = int(np.random.default_rng(seed).integers(self._actions.size))
        if visit.mask is not None:
            action = int(nearest_feasible(visit.mask, action))
        self.generators.reseed(seed)
        count_step()
        before, point = self.generators.states(), self._actions.point(action)
        outcome = env_api.step(self.core, point)
        self.random |= self.generators.states() != before
        return outcome

    def has_hook(self) -> bool:
        steps = self.recorded[-1], self.recorded[len(self.recorded) // 2 + 1]
        return all(echo(self.core, step.visit.observation) for step in steps)

    def first_miss(
        self, recorded: list[RecordedStep], restore: Callable[[Visit], Info], scale: float = 0.0
    ) -> Visit | None:
        """Where a step comes out otherwise after `restore`, by more than rounding explains."""
        spread = np.ptp([step.row for step in recorded], axis=0) + scale
        for step in recorded:
            restore(step.visit)
            observation, reward, terminated, *_ = self._step(step.visit, step.seed)
            close = (np.abs(self.row(observation) - step.row) <= 1e-3 * spread).all()
            paid = abs(reward - step.reward) <= 1e-3 * max(1, abs(step.reward))
            if not (close and paid and terminated == step.terminated):
                return step.visit
        return None

    def behaviour(self) -> Floats | None:
        """As for a `Model`."""
        with self.at_work():
            steps = self.play()
        return (
            summary(*zip(*(step[-3:] for step in steps), strict=True))
            if len(steps) == _STEPS
            else None
        )


class ByObservation:
    """Through the hook of `env`. `name` is for reports."""

    def __init__(self, env: Env, name: str = "the hook") -> None:
        self._env, self.name = env, name

    def snapshot(self) -> bytes | None:
        return None

    def restore(self, visit: Visit) -> Info:
        """The env may keep what it is given, and change it."""
        given = visit.observation
        observation = given.copy() if isinstance(given, np.ndarray) else copy.deepcopy(given)
        return self._env.reset(options={"state": observation})[1]

    def lost_state(self) -> bool:
        return False


class BySnapshot:
    """From copies of the env."""

    name = "snapshots"

    def __init__(self, copier: Copier) -> None:
        self._copier = copier

    def snapshot(self) -> bytes | None:
        return self._copier.dump()

    def restore(self, visit: Visit) -> Info:
        if visit.snapshot is None:
            raise ModelError(f"The env must be put in a state that it has not met. {HOOK_CURE}")
        self._copier.restore(visit.snapshot)
        return {}

    def lost_state(self) -> bool:
        return bool(self._copier.changed())


def restorer_for(check: ReplayCheck, grid: Grid | None) -> ByObservation | BySnapshot:
    """The hook if it works. Failing that, snapshots serve for the states that were met, and only
    an attribute `state` for the nodes of a `grid`."""
    with check.at_work():
        hook = ByObservation(check.core) if check.has_hook() else None
        if grid is not None:
            return _to_any_state(check, hook, grid)
        if hook and not check.first_miss(check.recorded, hook.restore):
            return hook
        return _by_snapshot(check)


def _to_any_state(check: ReplayCheck, hook: ByObservation | None, grid: Grid) -> ByObservation:
    state = vars(check.core.unwrapped).get("state")
    if not hook and not isinstance(state, np.ndarray | tuple | list | numbers.Real):
        raise ModelError(f"GridEVI must put the env in any state. {HOOK_CURE}")
    way = hook or ByObservation(
        ResetToState(check.core, _setter(check, grid)), "its attribute state"
    )
    if miss := check.first_miss(check.recorded, way.restore, grid.spacing.min()):
        raise ModelError(
            f"Put in a state through {way.name}, the env does not repeat the step it took from "
            f"{miss.observation!r}. Either the observation is not the whole state, a wrapper "
            "changes it, a time limit is returned as terminated, or the env has randomness that "
            f"self.np_random does not fix. {HOOK_CURE}"
        )
    return way


def _setter(check: ReplayCheck, grid: Grid) -> Callable[[Any, Any], None]:
    def set_state(base: Any, observation: Any) -> None:
        row = check.row(observation)
        if isinstance(grid, CylinderGrid):
            row = np.array([np.arctan2(row[1], row[0]), row[2]])
        if row.size != np.size(base.state):
            raise ModelError(f"The env's attribute state is not its observation. {HOOK_CURE}")
        base.state = row.reshape(np.shape(base.state))[()]

    return set_state


def _by_snapshot(check: ReplayCheck) -> BySnapshot:
    way = BySnapshot(Copier(check.core, check.generators))
    try:
        recorded = check.play(way.snapshot)
        while way.lost_state():
            recorded = check.play(way.snapshot)
    except ModelError as why:
        raise ModelError(
            "Each action must be tried from the same state, but the env has no hook that "
            f"repeats its steps, and {why}. {HOOK_CURE} FittedEPI learns with neither."
        ) from None
    if miss := check.first_miss(recorded, way.restore):
        raise ModelError(
            "A copy of the env does not repeat the step it took from "
            f"{shown(miss.observation, 200)}. Keep all its state in its own attributes, and take "
            "all its randomness from self.np_random."
        )
    return way


def generative(
    simulator: BatchSimulator, actions: Numbering, grid: Grid | None = None
) -> BatchSimulator:
    """One that can `step` from any state that it has met, or from any node of `grid`."""
    is_env = isinstance(simulator, EnvSimulator)
    return GenerativeEnvSimulator(simulator, actions, grid) if is_env else simulator  # type: ignore[arg-type]


class GenerativeEnvSimulator(EnvSimulator):
    """A noise point seeds the env's generators."""

    def __init__(self, plain: EnvSimulator, actions: Numbering, grid: Grid | None) -> None:
        super().__init__(plain.env, plain.declared_limit)
        self._check = ReplayCheck(plain.env, actions)
        self.restorer = restorer_for(self._check, grid)
        self._original = Instance(self._core, self._check.generators)
        self._current: Visit | None = None

    @property
    def stochastic(self) -> bool:
        return self._check.random

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with super().running(), global_generators_kept():
            yield

    def refresh(self) -> None:
        self._current = None

    def _states(
        self, instances: Sequence[Instance], ended: Any = (), before: States | None = None
    ) -> States:
        states = super()._states(instances, ended, before)
        if not any(ended):
            [visit] = self._visits(states)
            visit.observation = copy.deepcopy(visit.observation)
            visit.snapshot, self._current = self.restorer.snapshot(), visit
        return states

    def _visits(self, states: States) -> list[Visit]:
        """A bare row, such as a node of a grid, is its observation."""
        if states.visits is not None:
            return list(states.visits)
        return [Visit(spaces.from_rows(self.observation_space, row), None) for row in states.rows]

    def _known_masks(self, states: States) -> list[Bools | None]:
        if states.visits is not None or not self._check.masked:
            return super()._known_masks(states)
        return [
            self._read_mask(self._original, visit.observation, self.restorer.restore(visit))
            for visit in self._visits(states)
        ]

    def advance(self, states: States, actions: Floats, uniforms: Floats) -> StepResult:
        [visit] = self._visits(states)
        if visit is not self._current:
            self.restorer.restore(visit)
        self._current, self._original.age, self._original.reseed = (
            None,
            0,
            self._check.generators.reseed,
        )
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
        self._core.reset(seed=self._seeds(uniforms[groups[0]])[0] % 2**32)
        for k, (visit, action) in enumerate(zip(self._visits(states), actions, strict=True)):
            if group != (group := groups[k]):
                seeds = self._seeds(uniforms[group])
            deadline.check()
            for i, seed in enumerate(seeds):
                if i == 0 and visit.taken and (visit.taken[0] == action).all():
                    _, following[k, 0], rewards[k, 0], terminated[k, 0] = visit.taken
                    continue
                self.restorer.restore(visit)
                self._check.generators.reseed(seed)
                observation, rewards[k, i], ended, *_ = env_api.step(
                    self._core, self._action(action)
                )
                terminated[k, i] = ended
                if not ended:
                    following[k, i] = self._row(observation)
                    if not np.isfinite(following[k, i]).all():
                        raise self._no_point(observation)
        return out

    def _seeds(self, uniforms: Floats) -> list[int]:
        """Several seeds are stratified by the first number that the env then draws."""
        first = int(uniforms[0, 0] * 2**53)
        if len(uniforms) == 1:
            return [first]
        return self._check.generators.stratified_seeds(len(uniforms), np.random.default_rng(first))

    def lost_state(self) -> bool:
        return self.restorer.lost_state()

    def behaviour(self, pairs: Ints) -> Floats | None:
        self._current = None
        return self._check.behaviour()
