"""A `Problem`'s code as it is now, run in batches on rows of numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.compiler.capture import Capture, Finished
from edp_gym.compiler.intrinsics import alike, borrow, on_stack
from edp_gym.compiler.threads import in_threads
from edp_gym.draws.laws import Law
from edp_gym.draws.transforms import Recorder, Transforms
from edp_gym.fitting.outlook import Moves
from edp_gym.models.probes import probe_noise, summary
from edp_gym.models.user_step import require_no_randomness
from edp_gym.problems.draw_law import DrawLaw, usual_laws
from edp_gym.problems.problem import RANDOMNESS_CURE, Problem
from edp_gym.problems.twin import Run, Twin

_PROBES, _TRIES = 300, 200


class Probes(NamedTuple):
    """Pairs that episodes can meet, and the laws that each asked for."""

    states: Floats
    actions: Floats
    laws: list[list[Law]]


class Dynamics:
    """`step` and `feasible` can be fused into kernels. In Python, their errors name the state.

    Unless it `compiles`, batches run in Python, which is sooner done for a little work.
    """

    def __init__(self, problem: Problem, compiles: bool = True) -> None:
        self.problem, self._compiles = problem, compiles
        self.step = Finished(problem.step, problem.finish)
        self.feasible = Capture(problem.feasible or _always)
        start = (
            Capture(problem.start).fingerprint if callable(problem.start) else repr(problem.start)
        )
        self.frame = self.feasible.fingerprint + start  # all but the step
        self.fingerprint = self.step.fingerprint + self.frame
        for name in ("step", "feasible"):
            require_no_randomness(name, getattr(self, name), RANDOMNESS_CURE)
        self.step.python = functools.partial(problem.transition, self.step.python)
        self.feasible.python = functools.partial(problem.allows, self.feasible.python)

    @functools.cached_property
    def probes(self) -> Probes:
        """From random play, or from all over if there is no start."""
        problem, dice = self.problem, np.random.default_rng(0)
        found: list[tuple[Any, Any, list[Law]]] = []
        row = None
        for k in range(_PROBES):
            if row is None or problem.start is None or k in (10, 30, 100):
                row = problem.first_row(dice)
            state, rng = problem.packed_states.build(row), Recorder(dice)
            if (move := self._any_action(state, dice)) is None:
                row = None
                continue
            following, _, ended = self.step(state, problem.packed_actions.build(move), rng)
            found.append((row, move, rng.laws))
            row = None if ended else following
        if not found:
            raise problem.stuck(problem.first_row(dice))
        states, actions, laws = zip(*found, strict=True)
        return Probes(np.array(states, float), np.array(actions, float), list(laws))

    def _any_action(self, state: Any, dice: np.random.Generator) -> Floats | None:
        actions, build = self.problem.actions, self.problem.packed_actions.build
        for k in range(_TRIES):
            # Often only doing nothing is allowed, which chance may never pick.
            move = (
                actions.sample(dice)
                if k < _TRIES - 1
                else np.array(self.problem.packed_actions.example)
            )
            if actions.on_strides(move) and self.feasible(state, build(move)):
                return move
        return None

    @functools.cached_property
    def law(self) -> DrawLaw:
        return DrawLaw(usual_laws(self.probes.laws))

    @property
    def usual(self) -> Floats:
        return np.array(self.law.usual, float)

    def allowed(self, rows: Floats, actions: Floats) -> Bools:
        """Whether each of `actions` is feasible at each of `rows`."""
        out = np.ones((len(rows), len(actions)), bool) & self.problem.actions.on_strides(actions)
        if self.problem.feasible is not None:
            every = np.ascontiguousarray(actions, float)[None]
            self._spread(self._allowing, out.size, np.ascontiguousarray(rows, float), every, out)
        return np.asarray(out)

    def allows(self, rows: Floats, actions: Floats) -> Bools:
        """Whether each row's own action is feasible."""
        out = np.array(self.problem.actions.on_strides(actions))[:, None].copy()
        if self.problem.feasible is not None:
            own = np.array(actions[:, None], float, order="C")
            self._spread(self._allowing, out.size, np.ascontiguousarray(rows, float), own, out)
        return out[:, 0]

    def simulate(self, rows: Floats, actions: Floats, points: Floats, groups: Ints) -> Moves:
        """Pair k meets the noise ``points[groups[k]]``, which has shape (n, width)."""
        out = _room(rows, points)
        arrays = (np.ascontiguousarray(array, float) for array in (rows, actions, points))
        self._spread(self._simulating, out.rewards.size, *arrays, groups, out)
        return out

    @property
    def compiled(self) -> bool:
        return self._simulating.compiled

    def behaviour(self) -> Floats:
        """A summary of some fixed transitions, which tells two versions of a problem apart."""
        rows, actions, _ = self.probes
        points = probe_noise(self.law, 16).points[None]
        return summary(*self.simulate(rows, actions, points, np.zeros(len(rows), int)))

    def first_rows(self, count: int, rng: np.random.Generator) -> Floats:
        problem = self.problem
        if problem.start is None or callable(problem.start):
            return np.array([problem.first_row(rng) for _ in range(count)])
        return np.tile(problem.first_row(rng), (count, 1))

    def choices(self, rows: Floats, actions: Floats) -> Bools:
        """As `allowed`, for states that episodes meet, which must each have an action."""
        allowed = self.allowed(rows, actions)
        for row in rows[~allowed.any(axis=1)][:1]:
            raise self.problem.stuck(row)
        return allowed

    @staticmethod
    def _spread(twin: Twin, work: int, rows: Floats, *rest: Any) -> None:
        in_threads(lambda a, b: twin(a, b, rows, *rest), len(rows), work * twin.compiled)
        twin.warn_if_slow()

    @functools.cached_property
    def _allowing(self) -> Twin:
        problem, (rows, actions, _) = self.problem, self.probes
        kernel = _allowing(self.feasible, problem.packed_states.build, problem.packed_actions.build)

        def trial(run: Run) -> Bools:
            out = np.ones((len(rows), min(len(rows), 10)), bool)
            run(0, len(rows), rows, actions[None, :10].copy(), out)
            return out

        (twin := Twin(kernel, problem.feasible, self._compiles)).agrees(trial)
        return twin

    @functools.cached_property
    def _simulating(self) -> Twin:
        problem, (rows, actions, _) = self.problem, self.probes
        kernel = _simulating(
            self.step, problem.packed_states.build, problem.packed_actions.build, self.usual
        )
        points = probe_noise(self.law, 96).points
        points = np.resize(points, (-(-len(points) // 8), 8, points.shape[1]))

        def trial(run: Run) -> Floats:
            out = _room(rows, points)
            run(0, len(rows), rows, actions, points, np.arange(len(rows)) % len(points), out)
            return np.concatenate([np.ravel(part) for part in out])

        (twin := Twin(kernel, problem.step, self._compiles)).agrees(trial)
        return twin


def _always(state: Any, action: Any) -> bool:
    return True


def _room(rows: Floats, points: Floats) -> Moves:
    shape = len(rows), points.shape[1]
    return Moves(np.empty((*shape, rows.shape[1])), np.empty(shape), np.empty(shape, bool))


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
        out: Moves,
    ) -> None:
        states, moves, noise, drawn = borrow(rows), borrow(actions), borrow(points), on_stack(1)
        following, rewards, terminated = out
        for k in range(first, stop):
            at[0], state, action = k, state_of(states[k]), action_of(moves[k])
            for i in range(noise.shape[1]):
                drawn[0] = 0
                rng = Transforms(drawn, noise[groups[k], i], usual)
                flat, rewards[k, i], terminated[k, i] = step(state, action, rng)
                for column, value in enumerate(alike(flat)):
                    following[k, i, column] = value

    return run
