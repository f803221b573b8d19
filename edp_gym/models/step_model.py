"""What tables and simulators share: a step function, fused into kernels or run in batches."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators import sampled
from edp_gym.bellman.operators.sampled import Backups, Lookahead, PathTotals, Transitions
from edp_gym.errors import ModelError, describe
from edp_gym.models.model import Model, Rollouts, require_room
from edp_gym.models.noise import Noise, NoiseDistribution, probe_pairs, scattered, summary, uniforms
from edp_gym.models.simulation.simulator import BatchSimulator, Draws, States
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.runtime.compiler.kernels import fuse
from edp_gym.runtime.threads import in_threads
from edp_gym.runtime.workers import sampling

# Rollouts draw their noise for this many steps at a time, and about this many numbers.
_ROLLOUT_STEPS, _ROLLOUT_BATCH = 32, 2**20
# Workers are given an uncompiled step function in blocks of about this many transitions.
_BLOCK = 32


class ExactCost(NamedTuple):
    """The calls of the step that come before any sweep, and the terms of each sweep."""

    enumeration: float
    sweep: float

    def is_small(self, compiled: bool, sweeps: int) -> bool:
        """Whether it should take no more than a minute or so. A horizon needs `sweeps`."""
        calls = 3e9 if compiled else 1e7
        return self.enumeration <= calls and self.sweep <= min(1e9, 5e10 / sweeps)


class StepModel(Model):
    """A model given by ``step(data, state, action, w)`` and the distribution of `w`."""

    distribution: NoiseDistribution
    form = "step function"  # as reports call it
    version = 0  # grows whenever the step function may have changed
    _step: sampled.Step
    _data: Any
    _kernels: dict[Any, Any]

    @property
    def compiled(self) -> bool:
        """Whether the step function runs as machine code."""
        return True

    @property
    def exact_work(self) -> float:
        """The calls of the step function that an exact sweep takes."""
        return self.n_pairs * self.distribution.support_size

    def is_solved_exactly(self, criterion: Criterion) -> bool:
        """Whether exact methods are affordable. It compiles only if that decides the matter."""
        cost, sweeps = self.exact_cost, criterion.stages
        return cost.is_small(False, sweeps) or cost.is_small(self.compiled, sweeps)

    @property
    def exact_cost(self) -> ExactCost:
        """An upper bound. Python's calls are too expensive to repeat in each sweep."""
        if self.is_tallied(self.distribution.support_size):
            return ExactCost(self.exact_work, self.n_pairs * self.n_states)
        return ExactCost(self.exact_work * (1 if self.compiled else 100), self.exact_work)

    @property
    def why_not_exact(self) -> str:
        """For a model whose `exact_cost` is too high."""
        if self.exact_cost.enumeration == np.inf and self.distribution.support_size == np.inf:
            return "its draws cannot be enumerated"
        return "its transitions are too many to enumerate"

    def is_tallied(self, points: float) -> bool:
        """Whether a matrix is small (64 MB), and cheaper to sweep than so many noise points."""
        cheaper = points > self.n_states or not self.compiled
        return cheaper and self.feasible.size * self.n_states <= 2**23

    @abstractmethod
    def sample(self, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        """One transition, with nothing compiled."""

    def _kernel(self, template: Callable[..., sampled.Kernel], *parts: Any) -> sampled.Kernel:
        compiled = self.compiled
        if (template, parts) not in self._kernels:
            kernel = template(self._step, *parts)
            self._kernels[template, parts] = fuse(kernel) if compiled else kernel
        return self._kernels[template, parts]  # type: ignore[no-any-return]

    def run(
        self, template: Callable[..., sampled.Kernel], *parts: Any, points: Floats
    ) -> Callable[..., Any]:
        """A kernel of `operators.sampled` for this model, to be run on these noise `points`.

        Where compiled code fails, Python tries the same, so that the error is the user's own.
        """
        kernel, compiled = self._kernel(template, *parts), self.compiled

        def call(*arguments: Any) -> Any:
            at = np.full(16, -1)  # a cache line to itself
            try:
                return kernel(self._data, at, *arguments)
            except Exception as error:
                state, action = at[:2].tolist()
                if state < 0:
                    raise
                if not compiled and action >= 0:
                    raise self._failure(state, action, error) from error
                actions = [action] if action >= 0 else np.flatnonzero(self.feasible[state]).tolist()
                for w in np.unique(points.reshape(-1, points.shape[-1]), axis=0):
                    for action in actions:
                        self.sample(state, action, w)
                raise self.unlike_python(state, error) from error

        return call

    def unlike_python(self, state: int, error: Exception) -> Exception:
        """The error for a failure of compiled code that Python does not share."""
        return error

    def _failure(self, state: int, action: int, error: Exception) -> ModelError:
        return ModelError(f"step failed in {self.pair_name(state, action)}: {describe(error)}.")

    def spread(self, run: Callable[[int, int], object], items: int, work: float) -> None:
        in_threads(run, items, work if self.compiled else 0)

    @functools.cached_property
    def _all_states(self) -> Ints:
        return np.arange(self.n_states)

    def states_in_use(self) -> Ints:
        return self._all_states

    def draw_noise(self, n: int, rng: np.random.Generator, scheme: str = "iid") -> Noise:
        return self.distribution.draw(n, rng, scheme)

    def draw_in_order(self, n: int, rng: np.random.Generator) -> Noise:
        return self.distribution.draw_in_order(n, rng)

    def behaviour(self, pairs: Ints) -> Floats:
        """Checksums of the distribution's quantiles, and of the transitions under them."""
        u = np.stack([scattered(1024, k) for k in range(self.distribution.dimension)], axis=1)
        compiled, points = self.compiled, self.distribution.quantiles(u)
        if compiled:
            noise = Noise(points[:32], scattered(32), 0)
            # Far more pairs than were asked for, since they cost little.
            blocks = [(probe_pairs(self.feasible, 2**14), noise)]
        else:
            each = np.array_split(pairs, min(len(pairs), 32))
            blocks = [
                (block, Noise(points[k : k + 4], scattered(4), 0)) for k, block in enumerate(each)
            ]
        totals = [
            summary(*self.simulate_block((*np.divmod(block, self.n_actions), noise)))
            for block, noise in blocks
        ]
        return np.concatenate([summary(points), np.sum(totals, axis=0)])

    def transitions(self, states: Ints, actions: Ints, noise: Noise) -> Transitions:
        if self.compiled or not sampling.workers_in_use():
            return self.simulate_block((states, actions, noise))
        size = max(1, _BLOCK // len(noise.points))
        starts = range(0, len(states), size)
        blocks = [(states[k : k + size], actions[k : k + size], noise) for k in starts]
        parts = zip(*sampling.simulate(self, blocks), strict=True)
        return Transitions(*map(np.concatenate, parts))

    def simulate_block(self, block: tuple[Ints, Ints, Noise]) -> Transitions:
        states, actions, noise = block
        return self.simulate(states, actions, noise.points[None], np.zeros(len(states), np.int64))

    def simulate(self, states: Ints, actions: Ints, points: Floats, groups: Ints) -> Transitions:
        """Simulate state-action pair k under the noise ``points[groups[k]]``."""
        shape, points = (len(states), points.shape[1]), np.ascontiguousarray(points)
        out = Transitions(np.empty(shape, np.int64), np.empty(shape), np.empty(shape, bool))
        kernel = self.run(sampled.transitions, points=points)

        def run(a: int, b: int) -> None:
            kernel(states[a:b], actions[a:b], points, groups[a:b], _rows(out, a, b))

        self.spread(run, len(states), out.rewards.size)
        return out

    @functools.cached_property
    def _loop_shape(self) -> tuple[int, bool]:
        """What `sampled.backup` may take as constant. Each value costs a compilation."""
        return 0, False

    def _backup(
        self, values: Floats, noise: Noise, gamma: float, states: Ints | None, keep_q: bool
    ) -> Backups:
        chosen = self._all_states if states is None else states
        if keep_q:
            require_room(len(chosen), self.n_actions, 8)
        q = np.empty((len(chosen) if keep_q else 0, self.n_actions))
        out = Backups(q, np.empty(len(chosen)), np.empty(len(chosen), np.int64))
        kernel = self.run(
            sampled.backup, self.distribution.width, *self._loop_shape, points=noise.points
        )

        ahead = Lookahead(values, gamma, noise.points, noise.weights)

        def run(a: int, b: int) -> None:
            kernel(chosen[a:b], self.feasible, ahead, _rows(out, a, b))

        self.spread(run, len(chosen), len(chosen) * self.n_actions * len(noise.weights))
        return out

    def action_values(
        self, values: Floats, noise: Noise, gamma: float, states: Ints | None = None
    ) -> Floats:
        if not self.compiled:
            return super().action_values(values, noise, gamma, states)
        return self._backup(values, noise, gamma, states, keep_q=True).q

    def greedy_backup(
        self, values: Floats, noise: Noise, gamma: float, states: Ints | None = None
    ) -> tuple[Floats, Ints]:
        if not self.compiled:
            return super().greedy_backup(values, noise, gamma, states)
        return self._backup(values, noise, gamma, states, keep_q=False)[1:]

    def rollouts(
        self,
        policy: Ints,
        states: Ints,
        repeats: int,
        steps: int,
        gamma: float,
        rng: np.random.Generator,
        scheme: str = "iid",
    ) -> Rollouts:
        returns, samples, largest = np.zeros(len(states)), 0, 0.0
        size = max(1, _ROLLOUT_BATCH // (repeats * _ROLLOUT_STEPS * self.distribution.dimension))
        for first in range(0, len(states), size):
            alive = np.arange(first, min(first + size, len(states)))
            paths = np.repeat(states[alive, None], repeats, axis=1)
            for elapsed in range(0, steps, _ROLLOUT_STEPS):
                shape = (
                    len(alive),
                    min(_ROLLOUT_STEPS, steps - elapsed),
                    repeats,
                    self.distribution.dimension,
                )
                points = self.distribution.quantiles(uniforms(rng, shape, scheme))
                segment = self._advance(paths, policy, points, gamma, gamma**elapsed)
                returns[alive] += segment.returns
                samples, largest = samples + segment.samples, max(largest, segment.largest_reward)
                going = (paths >= 0).any(axis=1)
                if not going.any():
                    break
                alive, paths = alive[going], paths[going]
        return Rollouts(returns, samples, largest)

    def _advance(
        self, paths: Ints, policy: Ints, points: Floats, gamma: float, discount: float
    ) -> Rollouts:
        totals, largest = np.zeros(len(paths)), np.zeros(len(paths))
        steps = np.zeros(len(paths), np.int64)
        kernel = self.run(sampled.rollouts, points=points)

        def run(a: int, b: int) -> None:
            out = PathTotals(totals[a:b], steps[a:b], largest[a:b])
            kernel(paths[a:b], policy, points[a:b], gamma, discount, out)

        self.spread(run, len(paths), points[..., 0].size)
        return Rollouts(totals / paths.shape[1], int(steps.sum()), float(largest.max()))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kernels": {}}


def _rows(arrays: Any, start: int, stop: int) -> Any:
    """The same named tuple, over a slice of each array."""
    return type(arrays)(*(array[start:stop] for array in arrays))


class ModelSimulator(BatchSimulator):
    """Translates between rows and the model's indices."""

    stochastic = True

    def __init__(self, model: StepModel) -> None:
        self._model = model
        self.observation_space, self.action_space = model.states.space, model.actions.space

    @property
    def dimension(self) -> int:
        return self._model.distribution.dimension

    @property
    def compiled(self) -> bool:
        return self._model.compiled

    def start(self, count: int, rng: np.random.Generator) -> States:
        model = self._model
        return States(model.states.rows(rng.choice(model.n_states, count, p=model.start)))

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        model = self._model
        following, rewards, terminated = model.simulate(
            model.states.indices(states.rows),
            model.actions.indices(actions),
            model.distribution.quantiles(uniforms),
            groups,
        )
        return Draws(model.states.rows(following), rewards, terminated)

    def masks(self, states: States, actions: Numbering) -> Bools:
        return self._model.feasible[self._model.states.indices(states.rows)]

    def allows(self, states: States, actions: Floats) -> Bools:
        model = self._model
        return model.feasible[model.states.indices(states.rows), model.actions.indices(actions)]

    def refresh(self) -> None:
        self._model.refresh()

    def fingerprint(self) -> str:
        return self._model.fingerprint()

    def behaviour(self, pairs: Ints) -> Floats:
        return self._model.behaviour(self._model.pairs_to_probe())
