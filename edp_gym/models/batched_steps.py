"""A `Simulator`'s step under auto-batching, which is done before a compiler would have started."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.batching import arrays, lanes, scalars
from edp_gym.batching.isolation import Isolation
from edp_gym.batching.lanes import Lanes, Work
from edp_gym.models.noise import Noise
from edp_gym.operators.matrix import MatrixExpectation
from edp_gym.operators.sampled import Transitions
from edp_gym.progress import count_step

_CHUNK = 2**17  # transitions, which bounds the memory
_SORTING_WORK = 25  # for each transition


class BatchedSteps:
    """Its methods raise an error where the step does, or the work is too much.

    Args:
        step: from a state, an action and `w` to a checked outcome.
    """

    def __init__(self, step: Callable[..., Any], feasible: Bools) -> None:
        self._step, self._feasible, self._work = Isolation()(step), feasible, Work()
        self._in_python = step

    def transitions(self, states: Ints, actions: Ints, noise: Noise) -> Transitions:
        shape, points = (len(states), len(noise.points)), arrays.constant(noise.points)
        out = Transitions(np.empty(shape, np.int64), np.empty(shape), np.empty(shape, bool))

        def path(own: Lanes) -> None:
            pair = scalars.of_inputs(own, states), scalars.of_inputs(own, actions)
            point = scalars.indices(own.draw(len(points), lambda _: 1.0))
            outcome = self._step(*pair, points[point])
            places = own.inputs.entries() * len(points) + point.entries()
            for array, part in zip(out, outcome, strict=True):
                array.ravel()[places] = own.entries_of(part)
            for lane in own.witnesses:
                k, j = divmod(places[lane], len(points))
                expected = self._in_python(int(states[k]), int(actions[k]), noise.points[j].copy())
                lanes.require_equal([array[k, j] for array in out], expected)

        list(lanes.run(path, len(states), self._work))
        return out

    def _in_chunks(self, run: Callable[[Ints, Ints], Any], size: int) -> list[Any]:
        pairs, found = np.flatnonzero(self._feasible), []
        for first in range(0, len(pairs), size):
            before = self._work.on_lanes
            found.append(run(*np.divmod(pairs[first : first + size], self._feasible.shape[1])))
            self._work.require_room_for(
                (self._work.on_lanes - before) * (len(pairs) - first) / size
            )
        return found

    def table(self, noise: Noise) -> MatrixExpectation:
        from scipy import sparse

        def rows(states: Ints, actions: Ints) -> tuple[Any, Floats, bool]:
            following, rewards, ends = self.transitions(states, actions, noise)
            self._work.add(_SORTING_WORK * ends.size)
            count_step(ends.size)
            pointers = np.arange(len(states) + 1) * len(noise.weights)
            entries = (noise.weights * ~ends).ravel(), following.ravel(), pointers
            (
                block := sparse.csr_array(entries, (len(states), len(self._feasible)))
            ).sum_duplicates()
            return block, (rewards * noise.weights).sum(axis=1), bool(ends.any())

        blocks, paid, ends = zip(
            *self._in_chunks(rows, _CHUNK // len(noise.weights) + 1), strict=True
        )
        matrix, feasible = sparse.vstack(blocks, format="csr"), self._feasible
        lengths, rewards = np.zeros(feasible.shape, np.int64), np.zeros(feasible.shape)
        lengths[feasible], rewards[feasible] = np.diff(matrix.indptr), np.concatenate(paid)
        pointers = np.append(0, np.cumsum(lengths))
        return MatrixExpectation(
            pointers, matrix.indices, matrix.data, rewards, feasible, any(ends)
        )
