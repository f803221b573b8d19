"""The figures of many steps of a `Problem`. Their names are found as they turn up."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.draws.inverse_transform import InverseTransformRng
from edp_gym.problems import row_kernels
from edp_gym.problems.figures import figures_of, reader
from edp_gym.problems.jit_fallback import JitFallback, Run
from edp_gym.problems.problem import Problem
from edp_gym.problems.user_code import UserCode
from edp_gym.simulation.figures import as_columns, numeric
from edp_gym.simulation.simulator import Draws

_FIRST_LOOK = 100  # steps that run in Python, for the names and to check the kernel


class FigureKernel:
    """Takes the steps again, on the same noise points. Solvers never pay for figures that way."""

    def __init__(self, problem: Problem, code: UserCode, usual: Floats, compiles: bool) -> None:
        self._problem, self._code, self._usual, self._compiles = problem, code, usual, compiles
        self._keys: dict[Any, None] = {}
        self._names: dict[str, None] = {}
        self._kernel: JitFallback | None = None

    def __call__(self, rows: Floats, actions: Floats, points: Floats) -> dict[str, Floats]:
        """`points` has one for each step. A figure is NaN where a step lacks it."""
        steps = tuple(np.ascontiguousarray(part, float) for part in (rows, actions, points))
        some = np.arange(min(len(rows), _FIRST_LOOK))
        while self._compiles:
            self._kernel = self._kernel or self._built(*(part[some] for part in steps))
            self._compiles = self._kernel.compiled and all(type(key) is str for key in self._keys)
            if self._compiles:
                table = self._table(self._kernel, *steps)
                if not len(some := np.flatnonzero(table[:, -1])[:_FIRST_LOOK]):
                    return dict(zip(self._names, table.T, strict=False))
                self._kernel = None
        return as_columns(list(map(self._in_python, *steps)))

    def _in_python(self, row: Floats, action: Floats, point: Floats) -> dict[str, float]:
        found: dict[Any, Any] = {}
        rng = InverseTransformRng(np.zeros(1), point[0], self._usual)
        problem = self._problem
        problem.transition(problem.step, row, action, rng, lambda x: found.update(figures_of(x)))
        self._keys |= dict.fromkeys(found)
        self._names |= dict.fromkeys(numbers := numeric(found))
        return numbers

    def _built(self, *steps: Floats) -> JitFallback:
        for one in zip(*steps, strict=True):
            self._in_python(*one)
        problem, read = self._problem, reader(self._names, math.nan, map(str, self._keys))
        step = self._code.finished_by(_as_next_state(read))
        readers = problem.packed_states.read, problem.packed_actions.read
        kernel = JitFallback(row_kernels.simulating(step, *readers, self._usual), problem.step)
        kernel.agrees(lambda run: np.nan_to_num(self._table(run, *steps)))
        return kernel

    def _table(self, run: Run, *steps: Floats) -> Floats:
        out = Draws.zeros(count := len(steps[0]), 1, len(self._names) + 1)
        run(0, count, *steps, np.arange(count), out)
        return out.following[:, 0]


def _as_next_state(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda outcome: (read(outcome), 0.0, False, 1.0)
