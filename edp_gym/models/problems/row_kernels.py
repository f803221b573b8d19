"""Kernels that call a `Problem`'s functions on batches of rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.models.problems.outcomes import metrics_of, reader
from edp_gym.models.problems.packing import BadOutcomeError
from edp_gym.models.problems.problem import Problem
from edp_gym.models.problems.user_code import UserCode
from edp_gym.models.simulation.metrics import as_columns, numeric
from edp_gym.models.simulation.simulator import Draws
from edp_gym.runtime.compiler.intrinsics import alike, borrow, on_stack
from edp_gym.runtime.fallback import JitFallback, Run
from edp_gym.runtime.rng.inverse_transform import InverseTransformRng


def of_states(function: Run, state_of: Run) -> Callable[..., None]:
    def run(at: Ints, first: int, stop: int, rows: Floats, out: Floats) -> None:
        states = borrow(rows)
        for k in range(first, stop):
            at[0] = k
            for column, value in enumerate(function(state_of(states[k]))):
                out[k, column] = value

    return run


def allowing(feasible: Run, state_of: Run, action_of: Run) -> Callable[..., None]:
    def run(at: Ints, first: int, stop: int, rows: Floats, actions: Floats, out: Bools) -> None:
        states, moves = borrow(rows), borrow(actions)
        for k in range(first, stop):
            at[0], state = k, state_of(states[k])
            for j in range(out.shape[1]):
                if out[k, j] and not feasible(state, action_of(moves[k % len(moves), j])):
                    out[k, j] = False

    return run


def simulating(step: Run, state_of: Run, action_of: Run, usual: Floats) -> Callable[..., None]:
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
        following, rewards, terminated, durations = out
        for k in range(first, stop):
            at[0], state, action = k, state_of(states[k]), action_of(moves[k])
            for i in range(noise.shape[1]):
                drawn[0] = 0
                rng = InverseTransformRng(drawn, noise[groups[k], i], usual)
                flat, rewards[k, i], terminated[k, i], durations[k, i] = step(state, action, rng)
                for column, value in enumerate(alike(flat)):
                    following[k, i, column] = value

    return run


def following(
    step: Run, feasible: Run, act: Run, state_of: Run, usual: Floats
) -> Callable[..., None]:
    """Whole paths, with the policy compiled in. Arrays are by path, and then by step."""

    def run(
        at: Ints,
        first: int,
        stop: int,
        t: int,
        data: Any,
        rows: Floats,
        points: Floats,
        actions: Floats,
        lengths: Ints,
        out: Draws,
    ) -> None:
        noise, drawn = borrow(points), on_stack(1)
        reached, rewards, terminated, durations = out
        for k in range(first, stop):
            at[0], state = k, state_of(rows[k])
            for i in range(noise.shape[1]):
                action, drawn[0], lengths[k] = act(state, t + i, data), 0, i + 1
                if not feasible(state, action):
                    raise BadOutcomeError
                rng = InverseTransformRng(drawn, noise[k, i], usual)
                state, rewards[k, i], terminated[k, i], durations[k, i] = step(state, action, rng)
                for column, value in enumerate(alike(state)):
                    reached[k, i, column] = value
                for column, value in enumerate(alike(action)):
                    actions[k, i, column] = value
                if terminated[k, i]:
                    break

    return run


_FIRST_LOOK = 100  # steps that run in Python, for the names and to check the kernel


class MetricKernel:
    """Takes the steps again, on the same noise points. Solvers never pay for metrics that way."""

    def __init__(self, problem: Problem, code: UserCode, usual: Floats, compiles: bool) -> None:
        self._problem, self._code, self._usual, self._compiles = problem, code, usual, compiles
        self._keys: dict[Any, None] = {}
        self._names: dict[str, None] = {}
        self._kernel: JitFallback | None = None

    def __call__(self, rows: Floats, actions: Floats, points: Floats) -> dict[str, Floats]:
        """`points` has one for each step. A metric is NaN where a step lacks it."""
        steps = tuple(np.ascontiguousarray(part, float) for part in (rows, actions, points))
        first_rows = np.arange(min(len(rows), _FIRST_LOOK))
        while self._compiles:
            self._kernel = self._kernel or self._built(*(part[first_rows] for part in steps))
            self._compiles = self._kernel.compiled and all(type(key) is str for key in self._keys)
            if self._compiles:
                table = self._table(self._kernel, *steps)
                if not len(first_rows := np.flatnonzero(table[:, -1])[:_FIRST_LOOK]):
                    return dict(zip(self._names, table.T, strict=False))
                self._kernel = None
        return as_columns(list(map(self._in_python, *steps)))

    def _in_python(self, row: Floats, action: Floats, point: Floats) -> dict[str, float]:
        by_name: dict[Any, Any] = {}
        rng = InverseTransformRng(np.zeros(1), point[0], self._usual)
        problem = self._problem
        problem.transition(problem.step, row, action, rng, lambda x: by_name.update(metrics_of(x)))
        self._keys |= dict.fromkeys(by_name)
        self._names |= dict.fromkeys(numbers := numeric(by_name))
        return numbers

    def _built(self, *steps: Floats) -> JitFallback:
        for one in zip(*steps, strict=True):
            self._in_python(*one)
        problem, read = self._problem, reader(self._names, math.nan, map(str, self._keys))
        step = self._code.finished_by(_as_next_state(read))
        readers = problem.packed_states.read, problem.packed_actions.read
        kernel = JitFallback(simulating(step, *readers, self._usual), problem.step)
        kernel.agrees(lambda run: np.nan_to_num(self._table(run, *steps)))
        return kernel

    def _table(self, run: Run, *steps: Floats) -> Floats:
        out = Draws.zeros(count := len(steps[0]), 1, len(self._names) + 1)
        run(0, count, *steps, np.arange(count), out)
        return out.following[:, 0]


def _as_next_state(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda outcome: (read(outcome), 0.0, False, 1.0)
