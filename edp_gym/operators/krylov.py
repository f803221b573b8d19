"""BiCGSTAB for x = b + W·x, with Gauss-Seidel sweeps as its preconditioner."""

from typing import Any

import numpy as np
from scipy.sparse import linalg

from edp_gym.aliases import Floats, NDArray
from edp_gym.compiler.kernels import tiered_kernel
from edp_gym.operators.elimination import Solver, unsigned

# An absorbing state is swept as if it left with this probability, to keep the division finite.
_MIN_EXIT_PROBABILITY = 1e-9
# With this share of the residual left, the caller does well to ask again rather than to give up.
_ACCEPTABLE_RESIDUAL = 1e-4
# A chain is swept successors first if no more than this share of its weight closes a cycle.
_MAX_BACK_WEIGHT = 0.05


def improved(
    x: Floats, left_side: Solver, right: Floats, preconditioner: Solver, share: float, steps: int
) -> tuple[Floats, bool, int]:
    """Run BiCGSTAB. Returns x, whether its residual fell to `share` of `right`, and the steps."""
    scale, shape, taken = np.abs(right).max(), (len(x), len(x)), list[None]()
    system, inverse = (
        linalg.LinearOperator(shape, f, dtype=float) for f in (left_side, preconditioner)
    )
    right = right / scale  # SciPy's tests of breakdown are absolute
    limits = {"rtol": share, "maxiter": steps, "callback": lambda _: taken.append(None)}
    found = linalg.bicgstab(system, right, x / scale, M=inverse, **limits)[0]
    left = np.linalg.norm(right - left_side(found)) / np.linalg.norm(right)
    return (
        scale * found if left < 1 else x,
        bool(left < max(2 * share, _ACCEPTABLE_RESIDUAL)),
        len(taken) + 1,
    )


def gauss_seidel(moves: Any) -> Solver:
    """A Gauss-Seidel preconditioner. It sweeps against the chain's flow, or both ways if mixed."""
    rows = (*unsigned(moves), moves.data)
    (order, back_weight), (onward, scales, rising, falling) = (
        _postorder(*rows),
        _without_self_loops(*rows),
    )
    if back_weight > _MAX_BACK_WEIGHT:
        up = np.arange(len(order), dtype=np.uint32)
        ways = (up[::-1] if rising > 3 * falling else up, up if falling > 3 * rising else up[::-1])
        order = np.concatenate(ways)

    def swept(right: Floats) -> Floats:
        _sweep(*rows[:2], onward, scales, right, order, found := np.zeros(len(right)))
        return found

    return swept


@tiered_kernel
def _without_self_loops(
    pointers: NDArray, columns: NDArray, weights: Floats
) -> tuple[Floats, Floats, float, float]:
    """The rows without self-loops, each state's holding time, and the flow up and down."""
    onward, scales = weights.copy(), np.empty(len(pointers) - 1)
    rising = falling = 0.0
    for state in range(len(scales)):
        leaving = 1.0
        for j in range(pointers[state], pointers[state + 1]):
            if columns[j] == state:
                leaving, onward[j] = leaving - weights[j], 0.0
        scales[state] = 1 / max(leaving, _MIN_EXIT_PROBABILITY)
        for j in range(pointers[state], pointers[state + 1]):
            onward[j] *= scales[state]
            rising += onward[j] * (columns[j] > state)
            falling += onward[j] * (columns[j] < state)
    return onward, scales, rising, falling


@tiered_kernel
def _sweep(
    pointers: NDArray,
    columns: NDArray,
    weights: Floats,
    scales: Floats,
    right: Floats,
    order: NDArray,
    x: Floats,
) -> None:
    for state in order:
        total = right[state] * scales[state]
        for j in range(pointers[state], pointers[state + np.uint32(1)]):
            total += weights[j] * x[columns[j]]
        x[state] = total


@tiered_kernel
def _postorder(pointers: NDArray, columns: NDArray, weights: Floats) -> tuple[NDArray, float]:
    """A depth-first postorder of the states, and the share of weight on back edges."""
    size = len(pointers) - 1
    order, path = np.empty(size, np.uint32), np.empty(size, np.uint32)
    nexts, marks = pointers[:-1].copy(), np.zeros(size, np.uint8)
    done, back_weight = 0, 0.0
    for root in range(size):
        depth, path[0] = -1 if marks[root] else 0, root
        while depth >= 0 and back_weight <= _MAX_BACK_WEIGHT * size:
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
                back_weight += weights[j]
    return order, back_weight / size
