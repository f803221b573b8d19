"""A `Problem` as a batched simulator, from its code as it is now."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.compiler.capture import Capture, Finished
from edp_gym.compiler.intrinsics import alike, borrow, on_stack
from edp_gym.compiler.threads import in_threads
from edp_gym.draws.distributions import Distribution
from edp_gym.draws.inverse_transform import InverseTransformRng, RecordingRng
from edp_gym.errors import ModelError
from edp_gym.models.probes import probe_noise, summary
from edp_gym.models.user_step import (
    WATCHED_WORK,
    no_global_draws,
    require_no_randomness,
    unrepeatable,
)
from edp_gym.problems.jit_fallback import JitFallback, Run
from edp_gym.problems.problem import RANDOMNESS_CURE, Problem
from edp_gym.problems.step_noise import StepNoise, usual_distributions
from edp_gym.simulation.simulator import BatchSimulator, Draws, States
from edp_gym.spaces.numbering import Numbering

# The steps of random play, the tries for a feasible action, and the steps replayed after a batch.
_PROBES, _TRIES, _WITNESSES = 300, 200, 4


class Probes(NamedTuple):
    """Pairs that episodes can meet, the distributions that each asked for, and mean |reward|."""

    states: Floats
    actions: Floats
    distributions: list[list[Distribution]]
    reward_scale: float


class ProblemSimulator(BatchSimulator):
    """Runs the user's functions on rows of numbers.

    Attributes:
        transition, feasible: the problem's `step` and `feasible`, for fusing into kernels. In
            Python, their errors name the state.
        version, frame: fingerprints of all the problem's code, and of all but its step.

    Args:
        compiles: False runs batches in Python, which is sooner done for a little work.
    """

    def __init__(self, problem: Problem, compiles: bool = True) -> None:
        self.problem, self._compiles = problem, compiles
        self.observation_space, self.action_space = problem.states.space(), problem.actions.space()
        self._witnesses: list[tuple[Any, Any, list[float], Any]] = []
        self.transition = Finished(problem.step, problem.finish)
        self.feasible = Capture(problem.feasible or _always)
        start = (
            Capture(problem.start).fingerprint if callable(problem.start) else repr(problem.start)
        )
        self.frame = self.feasible.fingerprint + start
        self.version = self.transition.fingerprint + self.frame
        for name, code in (("step", self.transition), ("feasible", self.feasible)):
            require_no_randomness(name, code, RANDOMNESS_CURE)
        self._step = self.transition.python
        self.transition.python = functools.partial(problem.transition, self._step)
        self.feasible.python = functools.partial(problem.allows, self.feasible.python)

    @functools.cached_property
    def transition_or_ruin(self) -> Finished:
        """As `transition`, but it lets a reward of −∞ through, unless `reward_range` forbids it."""
        problem = self.problem
        if problem.reward_range:
            return self.transition
        own = self.transition.finished_by(problem.finish_or_ruin)
        own.python = functools.partial(
            problem.transition, self._step, finish=problem.finish_or_ruin
        )
        return own

    @functools.cached_property
    def probes(self) -> Probes:
        """From random play, or from all over if there is no start. Each is then replayed."""
        self._witnesses.clear()
        with self.watched():
            return self._random_play()

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Refuse a step that remembers this block's calls, or draws from a global generator."""
        count = _WITNESSES if self._witnesses else _PROBES
        with no_global_draws(self.transition, RANDOMNESS_CURE):
            yield
        for state, action, uniforms, outcome in self._witnesses[:count]:
            if self.transition_or_ruin(state, action, RecordingRng.replaying(uniforms)) != outcome:
                raise unrepeatable(self.problem.pair_name(state, action), RANDOMNESS_CURE)

    def _random_play(self) -> Probes:
        problem, generator = self.problem, np.random.default_rng(0)
        found: list[tuple[Any, Any, list[Distribution]]] = []
        row = None
        for k in range(_PROBES):
            if row is None or problem.start is None or k in (10, 30, 100):
                row = problem.first_row(generator)
            state, rng = problem.packed_states.build(row), RecordingRng(generator.random)
            if (move := self._any_action(state, generator)) is None:
                row = None
                continue
            action = problem.packed_actions.build(move)
            following, _, ended = outcome = self.transition_or_ruin(state, action, rng)
            self._witnesses.append((state, action, rng.uniforms, outcome))
            found.append((row, move, rng.distributions))
            row = None if ended else following
        if not found:
            raise problem.stuck(problem.first_row(generator))
        states, actions, distributions = zip(*found, strict=True)
        sizes = np.abs([outcome[1] for *_, outcome in self._witnesses])
        scale = float(np.where(np.isfinite(sizes), sizes, 0).mean())
        return Probes(np.array(states, float), np.array(actions, float), list(distributions), scale)

    def _any_action(self, state: Any, generator: np.random.Generator) -> Floats | None:
        actions, build = self.problem.actions, self.problem.packed_actions.build
        for k in range(_TRIES):
            # Often only doing nothing is allowed, which chance may never pick.
            move = (
                actions.sample(generator)
                if k < _TRIES - 1
                else np.array(self.problem.packed_actions.example)
            )
            if actions.on_strides(move) and self.feasible(state, build(move)):
                return move
        return None

    @functools.cached_property
    def distribution(self) -> StepNoise:
        return StepNoise(usual_distributions(self.probes.distributions))

    @property
    def usual(self) -> Floats:
        return np.array(self.distribution.usual, float)

    @property
    def dimension(self) -> int:
        return self.distribution.dimension

    @property
    def compiled(self) -> bool:
        return self._simulating.compiled

    @property
    def stochastic(self) -> bool:
        return any(self.probes.distributions)

    def start(self, count: int, rng: np.random.Generator) -> States:
        problem = self.problem
        if problem.start is None or callable(problem.start):
            return States(np.array([problem.first_row(rng) for _ in range(count)]))
        return States(np.tile(problem.first_row(rng), (count, 1)))

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        return self._simulate(states.rows, actions, self.distribution.quantiles(uniforms), groups)

    def _simulate(self, rows: Floats, actions: Floats, points: Floats, groups: Ints) -> Draws:
        out = Draws.zeros(len(rows), points.shape[1], rows.shape[1])
        arrays = (np.ascontiguousarray(array, float) for array in (rows, actions, points))
        self._spread(self._simulating, out.rewards.size, *arrays, groups, out)
        return out

    def masks(self, states: States, actions: Numbering) -> Bools:
        usable = self.problem.actions.on_strides(actions.all_rows)
        return self._feasible(states, actions.all_rows[None], np.tile(usable, (len(states), 1)))

    def allows(self, states: States, actions: Floats) -> Bools:
        usable = np.array(self.problem.actions.on_strides(actions))[:, None]
        return self._feasible(states, actions[:, None], usable)[:, 0]

    def _feasible(self, states: States, actions: Floats, usable: Bools) -> Bools:
        out = np.array(usable, order="C")
        if self.problem.feasible is not None:
            rows, actions = (np.array(a, float, order="C") for a in (states.rows, actions))
            self._spread(self._allowing, out.size, rows, actions, out)
        return out

    def dead_end(self, row: Floats) -> ModelError:
        return self.problem.stuck(row)

    def refresh(self) -> None:
        if (now := ProblemSimulator(self.problem, self._compiles)).version != self.version:
            self.__dict__ = vars(now)

    def fingerprint(self) -> str:
        return ProblemSimulator(self.problem).version

    def behaviour(self, pairs: Ints) -> Floats:
        rows, actions, *_ = self.probes
        points = probe_noise(self.distribution, 16).points[None]
        return summary(*self._simulate(rows, actions, points, np.zeros(len(rows), int)))

    def _spread(self, kernel: JitFallback, work: int, rows: Floats, *rest: Any) -> None:
        kernel.warn_if_slow()
        with contextlib.nullcontext() if kernel.compiled or work < WATCHED_WORK else self.watched():
            in_threads(lambda a, b: kernel(a, b, rows, *rest), len(rows), work * kernel.compiled)
        kernel.warn_if_slow()

    @functools.cached_property
    def _allowing(self) -> JitFallback:
        problem, (rows, actions, *_) = self.problem, self.probes
        kernel = _allowing(self.feasible, problem.packed_states.build, problem.packed_actions.build)

        def trial(run: Run) -> Bools:
            out = np.ones((len(rows), min(len(rows), 10)), bool)
            run(0, len(rows), rows, actions[None, :10].copy(), out)
            return out

        (checked := JitFallback(kernel, problem.feasible, self._compiles)).agrees(trial)
        return checked

    @functools.cached_property
    def _simulating(self) -> JitFallback:
        problem, (rows, actions, *_) = self.problem, self.probes
        kernel = _simulating(
            self.transition, problem.packed_states.build, problem.packed_actions.build, self.usual
        )
        points = probe_noise(self.distribution, 96).points
        points = np.resize(points, (-(-len(points) // 8), 8, points.shape[1]))

        def trial(run: Run) -> Floats:
            out = Draws.zeros(len(rows), points.shape[1], rows.shape[1])
            run(0, len(rows), rows, actions, points, np.arange(len(rows)) % len(points), out)
            return np.concatenate([np.ravel(part) for part in out])

        (checked := JitFallback(kernel, problem.step, self._compiles)).agrees(trial)
        return checked


def _always(state: Any, action: Any) -> bool:
    return True


def _allowing(feasible: Run, state_of: Run, action_of: Run) -> Callable[..., None]:
    def run(at: Ints, first: int, stop: int, rows: Floats, actions: Floats, out: Bools) -> None:
        states, moves = borrow(rows), borrow(actions)
        for k in range(first, stop):
            at[0], state = k, state_of(states[k])
            for j in range(out.shape[1]):
                if out[k, j] and not feasible(state, action_of(moves[k % len(moves), j])):
                    out[k, j] = False

    return run


def _simulating(step: Run, state_of: Run, action_of: Run, usual: Floats) -> Callable[..., None]:
    def run(
        at: Ints,
        first: int,
        stop: int,
        rows: Floats,
        actions: Floats,
        points: Floats,
        groups: Ints,
        out: Draws,
    ) -> None:
        states, moves, noise, drawn = borrow(rows), borrow(actions), borrow(points), on_stack(1)
        following, rewards, terminated = out
        for k in range(first, stop):
            at[0], state, action = k, state_of(states[k]), action_of(moves[k])
            for i in range(noise.shape[1]):
                drawn[0] = 0
                rng = InverseTransformRng(drawn, noise[groups[k], i], usual)
                flat, rewards[k, i], terminated[k, i] = step(state, action, rng)
                for column, value in enumerate(alike(flat)):
                    following[k, i, column] = value

    return run
