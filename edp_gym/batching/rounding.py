"""Finds the cells of noise that a step cannot tell apart, since it only rounds or compares draws.

A continuous draw stays a monotone function of its noise until it is rounded. Each lane then gets a
child for each likely integer, so that every use of it, on every control path, is seen.
"""

import math
import operator
from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.batching import scalars
from edp_gym.batching.lanes import Lanes, NotBatchableError
from edp_gym.batching.operators import with_operators
from edp_gym.batching.rng import BatchedRng, DrawLog
from edp_gym.batching.scalars import Deferring, Function, plain
from edp_gym.draws.generator import StepGenerator
from edp_gym.draws.inverse_transform import RecordingRng

# Each tail of this mass is left alone. Less would merge more draws, but take longer to find out.
TAIL = 1e-3
_MOST_EDGES = 400
# Noise this near an edge, relative to its range, is left alone, since rounding errors may move it.
_MARGIN = 1e-9
_CONTINUOUS = (
    "random uniform normal standard_normal lognormal exponential gamma beta weibull triangular"
)
_ORDERINGS = operator.lt, operator.le, operator.gt, operator.ge
_ROUNDING = {*scalars.ROUNDINGS, *_ORDERINGS}
_MONOTONE = {operator.add, operator.sub, operator.mul, operator.neg, max, min, float, math.exp}
_MONOTONE |= {np.maximum, np.minimum, np.rint, np.floor, np.ceil, np.exp}


class Cells:
    """For each column of a noise point, the edges at which some rounding of it changes."""

    def __init__(self) -> None:
        self._edges: dict[int, list[float]] = {}
        self._ranges: dict[int, tuple[float, float]] = {}
        self._known: dict[Any, list[Any]] = {}

    def cut(self, column: int, edges: Any) -> None:
        self._edges[column] = np.union1d(self._edges.get(column, []), edges).tolist()
        if len(self._edges[column]) > _MOST_EDGES:
            raise NotBatchableError

    def outcomes(self, draw: "Continuous") -> list[Any]:
        """The values of a rounded draw over its likely range, by bisection."""
        if (key := (draw.column, draw.steps)) not in self._known:
            (low, high), values = draw.range, [draw.at(draw.range[0])]
            self._ranges[draw.column] = low, high
            while values[-1] != draw.at(above := high):
                while above - low > _MARGIN / 8 * (high - draw.range[0]):
                    middle = (low + above) / 2
                    low, above = (middle, above) if draw.at(middle) == values[-1] else (low, middle)
                self.cut(draw.column, [low := above])
                values.append(draw.at(low))
            self._known[key] = values
        return self._known[key]

    @property
    def columns(self) -> int:
        """How many of a point's first columns the step reads."""
        return max([*self._edges, *self._ranges], default=-1) + 1

    def merged(self, points: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """One of the points of each cell, with the weight of them all."""
        cells, alone = np.zeros((self.columns + 1, len(points))), np.zeros(len(points), bool)
        for column, x in enumerate(points.T[: self.columns]):
            low, high = self._ranges.get(column, (-np.inf, np.inf))
            near = _MARGIN * (high - low) if high < np.inf else 0
            edges = self._edges.get(column, [])
            cells[column], other = (np.searchsorted(edges, x + shift) for shift in (-near, near))
            alone |= (cells[column] != other) | (x < low) | (x > high)
        cells[-1] = alone * np.arange(1, len(points) + 1)
        order = np.lexsort(cells)
        firsts = np.flatnonzero(np.diff(cells[:, order], prepend=-1).any(axis=0))
        return points[order[firsts]], np.add.reduceat(weights[order], firsts)


class Continuous(Deferring):
    """A monotone function of one column of the noise, whose likely values are in `range`.

    Attributes:
        steps: each is a function, with the constants before its operand and after it.
    """

    def __init__(self, lanes: Lanes, cells: Cells, column: int, ends: Any, steps: Any = ()) -> None:
        self._lanes, self._cells = lanes, cells
        self.column, self.range, self.steps = column, ends, steps

    def at(self, x: Any) -> Any:
        self._lanes.work.add(0, 4)
        for function, before, after, _ in self.steps:
            x = function(*before, x, *after)
        return x

    def then(self, function: Function, before: Any = (), after: Any = ()) -> "Continuous":
        step = function, before, after, tuple(map(type, before + after))
        return Continuous(self._lanes, self._cells, self.column, self.range, (*self.steps, step))

    def plain(self) -> Any:
        raise NotBatchableError

    __bool__ = __repr__ = plain

    def __round__(self) -> Any:
        return self.apply(round, self)

    def apply(self, function: Function, *operands: Any) -> Any:
        k, own = (
            [x is self for x in operands].index(True),
            scalars.OPERATOR_OF.get(function, function),
        )
        before, after = plain(operands[:k]), plain(operands[k + 1 :])
        monotone = own in _MONOTONE or own in _ROUNDING or (own is operator.truediv and not k)
        if not monotone or not all(map(scalars.classes_of, before + after)):
            raise NotBatchableError
        found = self.then(function, before, after)
        if own not in _ROUNDING:
            return found
        values = self._cells.outcomes(found)
        chosen = self._lanes.draw(len(values), lambda _: 1.0)
        return scalars.chosen(values, scalars.indices(chosen))


with_operators(Continuous)


class _InverseTransformOnly(RecordingRng):
    def seed_for(self, method: str) -> int:
        raise NotBatchableError


def _drawn(name: str, named: Any, *given: Any) -> Any:
    """The call of `rng` with these arguments, on the uniform that comes last."""
    rng = _InverseTransformOnly.replaying([given[-1]])
    found = getattr(StepGenerator(rng), name)(*given[:-1], **dict(named))
    if np.ndim(found) or len(rng.uniforms) != 1:
        raise NotBatchableError
    return found


class RoundingRng(BatchedRng):
    """Its continuous draws are `Continuous`, and so are its uniform ones."""

    def __init__(self, lanes: Lanes, log: DrawLog, cells: Cells) -> None:
        super().__init__(lanes, log)
        for name in _CONTINUOUS.split():
            setattr(self, name, self._continuous(name, cells))

    def _continuous(self, name: str, cells: Cells) -> Function:
        def draw(*given: Any, **named: Any) -> Continuous:
            uniform = Continuous(self.lanes, cells, self.next_slot(), (TAIL, 1 - TAIL))
            found = uniform.then(_drawn, (name, tuple(plain(named).items()), *plain(given)))
            found.at(0.5)  # which checks the call
            return found

        return draw
