"""The lanes of a batch: one for each input and each outcome of its draws, as in SIMT execution.

The interpreter follows one control path. Where lanes diverge, some go on, and the others are run
again later from the top, with the draws that they have made so far.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray

_Result = TypeVar("_Result")
# Lanes that run together. Fewer stay in the processor's cache, and more spread Python's overhead.
WIDTH = 2**16
# That overhead for one operation, in the work of one operation on one lane.
_CALL_WORK = 7000
# About the work of compiling. Beyond it, compiled code is sooner done.
MOST_WORK = 3e9
_MOST_DRAWS = 48  # a loop on a coin has no last outcome


class NotBatchableError(BaseException):
    """Batching would differ from Python, or take too long. No library's handler catches this."""


# Whatever goes wrong in a batch, the step is then run in another way, which names any fault.
giving_up = contextlib.suppress(Exception, NotBatchableError)


class MixedClassesError(BaseException):
    """The class of a number matters here, and `min` or `max` has left it to differ by lane."""


class Work:
    """A count of the work done, in about nanoseconds. It is never timed, so a seed fixes all."""

    def __init__(self) -> None:
        self.total = self.on_lanes = 0.0

    def add(self, on_lanes: float, calls: float = 1) -> None:
        self.on_lanes += on_lanes
        self.total += on_lanes + calls * _CALL_WORK
        self.require_room_for(0)

    def require_room_for(self, more: float) -> None:
        if self.total + more > MOST_WORK:
            raise NotBatchableError


class _Waiting(NamedTuple):
    """Lanes that have yet to run: their inputs, and their draws so far with their probability."""

    inputs: Ints
    weights: Floats
    draws: list[Ints]
    keeps_classes: bool


class LaneArray:
    """An entry for each lane of one generation. A split or a draw begins the next."""

    __slots__ = ("_arrays", "generation", "lanes")

    def __init__(self, lanes: "Lanes", array: NDArray, generation: int | None = None) -> None:
        self.lanes, self.generation = lanes, lanes.generation if generation is None else generation
        self._arrays = {self.generation: array}

    def entries(self, generation: int | None = None) -> NDArray:
        """By default for the lanes that are running now."""
        generation = self.lanes.generation if generation is None else generation
        if generation not in self._arrays:
            known = max(g for g in self._arrays if g < generation)
            self._arrays[generation] = self._arrays[known][self.lanes.ancestors(known, generation)]
        return self._arrays[generation]


class Lanes:
    """The lanes that are on the interpreter's control path.

    Attributes:
        inputs, weights: each lane's input, and the probability of its draws.
        last_split: the generation since which no lane has left.
        keeps_classes: whether `min` and `max` must split the lanes, as an `if` does.
    """

    def __init__(self, start: _Waiting, queue: list[_Waiting], work: Work) -> None:
        self.work, self.keeps_classes, self._queue = work, start.keeps_classes, queue
        self.generation = self.last_split = self._drawn = 0
        self._parents: dict[tuple[int, int], Ints] = {}
        self.inputs, self.weights = LaneArray(self, start.inputs), LaneArray(self, start.weights)
        self._draws, self.size = [LaneArray(self, draw) for draw in start.draws], len(start.inputs)

    def ancestors(self, old: int, new: int) -> Ints:
        """For each lane of the new generation, the lane of the old one that it came from."""
        if (old, new) not in self._parents:
            self._parents[old, new] = self.ancestors(old, new - 1)[self._parents[new - 1, new]]
        return self._parents[old, new]

    @property
    def witnesses(self) -> set[int]:
        """The lanes to compare with Python, so that each control path is checked."""
        return {0, self.size - 1}

    def entries_of(self, x: Any) -> NDArray:
        return x.entries() if isinstance(x, LaneArray) else np.full(self.size, x)

    def _descend(self, parents: Ints) -> None:
        self._parents[self.generation, self.generation + 1] = parents
        self.generation, self.size = self.generation + 1, len(parents)
        self.work.add(4 * self.size, 2)

    def put_off(self, lanes: Ints | slice, keeps_classes: bool = False) -> None:
        inputs, weights, *draws = (
            array.entries()[lanes] for array in (self.inputs, self.weights, *self._draws)
        )
        self._queue.append(_Waiting(inputs, weights, draws, self.keeps_classes or keeps_classes))
        self.work.add(len(inputs) * (3 + len(draws)))

    def _keep(self, first: Ints, *others: Ints) -> None:
        for lanes in reversed(others):
            self.put_off(lanes)
        self._descend(first)
        self.last_split = self.generation

    def decide(self, condition: LaneArray) -> bool:
        """Go on with the lanes where it holds, unless there are none."""
        self.work.add(0)
        verdicts: Bools = condition.entries(max(condition.generation, self.last_split))
        if (count := np.count_nonzero(verdicts)) not in (0, len(verdicts)):
            verdicts = condition.entries()
            self._keep(np.flatnonzero(verdicts), np.flatnonzero(~verdicts))
        return bool(count)

    def narrow(self, keys: NDArray) -> int:
        """Go on with the lanes of the least key. Returns the place in `keys` of one of them."""
        if (keys == keys[0]).all():
            return 0
        order = np.argsort(keys, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        self.work.add(20 * len(keys))
        self._keep(*groups)
        return int(order[0])

    def draw(self, counts: LaneArray | int, mass_of: Callable[[LaneArray], Any]) -> LaneArray:
        """Give each lane a child for each outcome of a draw, and return which that child has.

        Args:
            mass_of: from that result to each child's probability.
        """
        self._drawn += 1
        if self._drawn <= len(self._draws):
            return self._draws[self._drawn - 1]
        if self._drawn > _MOST_DRAWS:
            raise NotBatchableError
        each = np.full(self.size, counts) if isinstance(counts, int) else counts.entries()
        if (ends := np.cumsum(each))[-1] > 2 * WIDTH and self.size > 1:
            cuts = np.flatnonzero(np.diff((ends - each) // WIDTH)) + 1
            self._keep(*np.split(np.arange(self.size), cuts))
            each, ends = each[: self.size], ends[: self.size]
        self.work.add(6 * int(ends[-1]), 4)
        self._descend(parents := np.repeat(np.arange(self.size), each))
        self._draws.append(chosen := LaneArray(self, np.arange(self.size) - (ends - each)[parents]))
        self.weights = LaneArray(self, self.weights.entries() * mass_of(chosen))
        return chosen


def require_equal(batched: Iterable[Any], in_python: Iterable[Any]) -> None:
    """Floats may differ by the rounding of their sums."""
    for a, b in zip(batched, in_python, strict=True):
        if a != b and not (isinstance(a, float) and math.isclose(a, b, abs_tol=1e-12)):
            raise NotBatchableError


def run(function: Callable[[Lanes], _Result], count: int, work: Work) -> Iterator[_Result]:
    """The result of each control path, until all outcomes of `count` inputs have been on one."""
    queue = [_Waiting(np.arange(count), np.ones(count), [], False)] if count else []
    while queue:
        lanes = Lanes(queue.pop(), queue, work)
        try:
            with np.errstate(all="ignore"):
                result = function(lanes)
        except MixedClassesError:
            if lanes.keeps_classes:
                raise NotBatchableError from None
            lanes.put_off(slice(None), keeps_classes=True)
        else:
            yield result
        vars(lanes).clear()  # its arrays refer back to it, and would wait for the collector
