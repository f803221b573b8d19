"""BiCGSTAB for x = b + W·x, with Gauss-Seidel sweeps as its preconditioner."""

from typing import Any

import numpy as np
from scipy.sparse import linalg

from edp_gym.aliases import Array, Floats
from edp_gym.compiler.kernels import light_kernel
from edp_gym.operators.elimination import Solver, unsigned

# A state that never leaves is swept as if it left this often.
_LEAST_LEAVING = 1e-9
# With this share of the residual left, the caller does well to ask again rather than to give up.
_ENOUGH = 1e-4
# A chain is swept successors first if no more than this share of its weight closes a cycle.
_AGAINST = 0.05


def improved(
    x: Floats, left_side: Solver, right: Floats, guess: Solver, share: float, steps: int
) -> tuple[Floats, bool, int]:
    """A better x, whether its residual came down to about `share` of `right`, and the steps."""
    scale, shape, taken = np.abs(right).max(), (len(x), len(x)), list[None]()
    system, inverse = (linalg.LinearOperator(shape, f, dtype=float) for f in (left_side, guess))
    right = right / scale  # SciPy's tests of breakdown are absolute
    limits = {"rtol": share, "maxiter": steps, "callback": lambda _: taken.append(None)}
    found = linalg.bicgstab(system, right, x / scale, M=inverse, **limits)[0]
    left = np.linalg.norm(right - left_side(found)) / np.linalg.norm(right)
    return scale * found if left < 1 else x, bool(left < max(2 * share, _ENOUGH)), len(taken) + 1


def gauss_seidel(moves: Any) -> Solver:
    """Sweeps from 0, against the flow of the chain, or both ways if that is mixed."""
    rows = (*unsigned(moves), moves.data)
    (order, against), (onward, scales, rising, falling) = (
        _successors_first(*rows),
        _without_staying(*rows),
    )
    if against > _AGAINST:
        up = np.arange(len(order), dtype=np.uint32)
        ways = (up[::-1] if rising > 3 * falling else up, up if falling > 3 * rising else up[::-1])
        order = np.concatenate(ways)

    def swept(right: Floats) -> Floats:
        _sweep(*rows[:2], onward, scales, right, order, found := np.zeros(len(right)))
        return found

    return swept


@light_kernel
def _without_staying(
    pointers: Array, columns: Array, weights: Floats
) -> tuple[Floats, Floats, float, float]:
    """Each row once the chain has left its state, how long that takes, and the flow up and down."""
    onward, scales = weights.copy(), np.empty(len(pointers) - 1)
    rising = falling = 0.0
    for state in range(len(scales)):
        leaving = 1.0
        for j in range(pointers[state], pointers[state + 1]):
            if columns[j] == state:
                leaving, onward[j] = leaving - weights[j], 0.0
        scales[state] = 1 / max(leaving, _LEAST_LEAVING)
        for j in range(pointers[state], pointers[state + 1]):
            onward[j] *= scales[state]
            rising += onward[j] * (columns[j] > state)
            falling += onward[j] * (columns[j] < state)
    return onward, scales, rising, falling


@light_kernel
def _sweep(
    pointers: Array,
    columns: Array,
    weights: Floats,
    scales: Floats,
    right: Floats,
    order: Array,
    x: Floats,
) -> None:
    for state in order:
        total = right[state] * scales[state]
        for j in range(pointers[state], pointers[state + np.uint32(1)]):
            total += weights[j] * x[columns[j]]
        x[state] = total


@light_kernel
def _successors_first(pointers: Array, columns: Array, weights: Floats) -> tuple[Array, float]:
    """The order in which a depth-first search finishes, and the share of weight against it."""
    size = len(pointers) - 1
    order, path = np.empty(size, np.uint32), np.empty(size, np.uint32)
    nexts, marks = pointers[:-1].copy(), np.zeros(size, np.uint8)
    done, against = 0, 0.0
    for root in range(size):
        depth, path[0] = -1 if marks[root] else 0, root
        while depth >= 0 and against <= _AGAINST * size:
            state = path[depth]
            marks[state], j = 1, nexts[state]
            if j == pointers[state + 1]:
                marks[state], order[done] = 2, state
                depth, done = depth - 1, done + 1
                continue
            nexts[state] += 1
            if not marks[columns[j]]:
                depth += 1
                path[depth] = columns[j]
            elif marks[columns[j]] == 1 and columns[j] != state:
                against += weights[j]
    return order, against / size
