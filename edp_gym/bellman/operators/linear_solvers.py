"""Sparse solvers of x = b + W·x: SuperLU with an estimate of its cost, and BiCGSTAB.

SciPy's `spilu` would not serve: on a queueing network it makes a solve 40 times as slow.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.runtime.compiler.kernels import tiered_kernel

# Direct solves of x = b + W·x by SuperLU, with an estimate of the cost, which keeps it in memory. W
# is a sparse matrix whose rows sum to at most 1, so I − W needs no pivoting. Work is counted in the
# entries of a sweep, at about a nanosecond each.


Solver: TypeAlias = Callable[[Floats], Floats]
# A hub is a dense column. More hubs lessen the fill but add dense work. The fill bounds memory.
_MAX_HUBS, _MAX_FILL = 200, 2e8


class Ordering(NamedTuple):
    """An elimination plan. `work` is ∞ if it might not fit. `factorise` may raise `LinAlgError`."""

    work: float
    factorise: Callable[[], Solver]


def plan(moves: Any) -> Ordering:
    """Sparse LU by minimum degree. Its cost is estimated from the reverse Cuthill–McKee envelope.

    Hubs are left out of both orderings, which they would make slow and poor.
    """
    from scipy.sparse import csgraph

    size = moves.shape[0]
    entered = np.bincount(moves.indices, minlength=size)
    hubs = np.flatnonzero(entered > 50 + 10 * moves.nnz / size)
    hubs = hubs[np.argsort(-entered[hubs], kind="stable")[:_MAX_HUBS]]
    remaining = _without(moves, hubs)
    graph = (remaining + remaining.T).tocsr()
    places = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    rows, columns = graph.tocoo().coords
    widths = np.zeros(size, np.int64)
    np.maximum.at(widths, rows, places[rows] - places[columns])
    # It gains on the envelope only in a mesh, where a few steps reach less than a cross-section.
    near = 1.0 * (places == size // 2)
    for _ in range(4):
        near += graph @ near
    gain = np.clip((np.count_nonzero(near) / max(widths.mean(), 1)) ** 2, 0.08, 2)
    work = (700 + 60 * len(hubs)) * size + 70 * moves.nnz + gain * np.square(1.0 * widths).sum()
    fits = widths.sum() + size * len(hubs) < 4 * _MAX_FILL
    return Ordering(work if fits else np.inf, lambda: _around_hubs(moves, hubs))


def _without(moves: Any, columns: Ints) -> Any:
    if not len(columns):
        return moves
    kept = np.ones(moves.shape[0])
    kept[columns] = 0
    remaining = moves.copy()
    remaining.data *= kept[moves.indices]
    remaining.eliminate_zeros()
    return remaining


def _around_hubs(moves: Any, hubs: Ints) -> Solver:
    """Woodbury's identity: solve as if the hubs were terminal, and then solve for the hubs."""
    solve = _sparse(_without(moves, hubs))
    if not len(hubs):
        return solve
    entering = solve(moves[:, hubs].toarray())
    among_hubs = np.eye(len(hubs)) - entering[hubs]

    def solve_all(right: Floats) -> Floats:
        x = solve(right)
        return x + entering @ np.linalg.solve(among_hubs, x[hubs])

    return solve_all


def _sparse(moves: Any) -> Solver:
    from scipy.sparse import linalg

    system = (sparse.eye_array(moves.shape[0]) - moves).tocsc()
    small = {"relax": 4, "panel_size": 4, "options": {"SymmetricMode": True}}
    try:
        return linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **small).solve  # type: ignore[no-any-return]
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error


# An absorbing state is treated as if it left with this probability, to keep the division finite.
_MIN_EXIT_PROBABILITY = 1e-9
# With this share of the residual left, the caller does well to ask again rather than to give up.
_ACCEPTABLE_RESIDUAL = 1e-4
# A chain is eliminated successors first if no more than this share of its weight closes a cycle.
_MAX_BACK_WEIGHT = 0.05
# The share of the dropped fill that goes to the diagonal. On a mesh it saves two steps in three.
# Nearer to 1 it is unstable, and among random successors it only harms.
_RELAXATION = 0.9
# A numbering is local if the median step is over less than this share of the states.
_LOCAL = 0.05
_SHORT_ROW = 8  # longer rows keep the processor busy without level scheduling


def improved(
    x: Floats, left_side: Solver, right: Floats, preconditioner: Solver, share: float, steps: int
) -> tuple[Floats, bool, int]:
    """Run BiCGSTAB. Returns x, whether its residual fell to `share` of `right`, and the steps."""
    system, inverse = (
        linalg.LinearOperator((len(x), len(x)), apply, dtype=float)
        for apply in (left_side, preconditioner)
    )
    scale, taken = np.abs(right).max(), itertools.count(1)  # its test of a breakdown is absolute
    closer, _ = linalg.bicgstab(
        system,
        right / scale,
        x / scale,
        rtol=share,
        maxiter=steps,
        M=inverse,
        callback=lambda _: next(taken),
    )
    left = np.linalg.norm(right / scale - left_side(closer)) / np.linalg.norm(right / scale)
    done = bool(left < max(2 * share, _ACCEPTABLE_RESIDUAL))
    return scale * closer if left < 1 else x, done, next(taken)


class _Triangle(NamedTuple):
    """Rows of weights, in the order of elimination. The columns are the states' own numbers."""

    pointers: NDArray
    columns: NDArray
    weights: Floats


def incomplete_lu(moves: Any) -> Solver:
    """The factors keep W's pattern, and differ from Gauss-Seidel's sweeps only in the diagonal."""
    columns = moves.indices.astype(np.int32, copy=False).view(np.uint32)
    rows, size = (moves.indptr.astype(np.uint64), columns, moves.data), moves.shape[0]
    order, relaxation = _ordering(moves, rows)
    places, scales = np.empty(size, np.uint32), np.empty(size)
    places[order] = np.arange(size)
    lower, upper = (
        _Triangle(np.zeros(size + 1, np.uint64), np.empty_like(rows[1]), np.empty_like(rows[2]))
        for _ in range(2)
    )
    _factorise(*rows, order, places, relaxation, lower, upper, scales, np.empty(size))

    def solve(right: Floats) -> Floats:
        _substitute(order, lower, upper, x := right * scales)
        return x

    return solve


def _ordering(moves: Any, rows: tuple[NDArray, NDArray, Floats]) -> tuple[NDArray, float]:
    """The order of elimination, and the relaxation that suits it."""
    size = moves.shape[0]
    order, path = np.empty((2, size), np.uint32)
    back_weight = _postorder(*rows, order, path, rows[0][:-1].copy(), np.zeros(size, np.uint8))
    if back_weight <= _MAX_BACK_WEIGHT:
        return order, 0.0
    probed = np.arange(0, moves.nnz, moves.nnz // 500 | 1)
    sources, targets = moves.indptr.searchsorted(probed, "right") - 1, moves.indices[probed]
    sources, targets = sources[sources != targets], targets[sources != targets]
    natural = order = np.arange(size, dtype=np.uint32)
    if np.median(np.abs(sources - targets)) > _LOCAL * size:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        places = np.argsort(order := reverse_cuthill_mckee(moves).astype(np.uint32))
        if np.median(np.abs(places[sources] - places[targets])) > _LOCAL * size:
            return natural, 0.0
        return order, _RELAXATION
    if moves.nnz > _SHORT_ROW * size:
        return natural, _RELAXATION
    _find_levels(*rows[:2], levels := np.zeros(size, np.uint32))
    levels = levels.astype(np.min_scalar_type(levels.max()))  # which NumPy sorts by radix
    return np.argsort(levels, kind="stable").astype(np.uint32), _RELAXATION


@tiered_kernel
def _find_levels(pointers: NDArray, columns: NDArray, levels: NDArray) -> None:
    """Level scheduling: the states of one level do not touch, so the processor overlaps them."""
    for state in range(len(levels)):
        for j in range(pointers[state], pointers[state + 1]):
            if columns[j] < state and levels[columns[j]] >= levels[state]:
                levels[state] = levels[columns[j]] + 1
        for j in range(pointers[state], pointers[state + 1]):
            if columns[j] > state and levels[columns[j]] <= levels[state]:
                levels[columns[j]] = levels[state] + 1


@tiered_kernel
def _factorise(
    pointers: NDArray,
    columns: NDArray,
    weights: Floats,
    order: NDArray,
    places: NDArray,
    relaxation: float,
    lower: _Triangle,
    upper: _Triangle,
    scales: Floats,
    onward: Floats,
) -> None:
    """Each row is divided by its pivot. `onward` gets the sums of the upper rows."""
    below = above = 0
    for k in range(len(order)):
        state, pivot, later, first_below, first_above = order[k], 1.0, 0.0, below, above
        for j in range(pointers[state], pointers[state + 1]):
            column, weight = columns[j], weights[j]
            if places[column] < k:
                lower.columns[below], lower.weights[below], below = column, weight, below + 1
                pivot -= relaxation * weight * onward[column]
            elif column != state:
                upper.columns[above], upper.weights[above], above = column, weight, above + 1
                later += weight
            else:
                pivot -= weight
        scale = 1 / (pivot if pivot > _MIN_EXIT_PROBABILITY else _MIN_EXIT_PROBABILITY)
        for j in range(first_below, below):
            lower.weights[j] *= scale
        for j in range(first_above, above):
            upper.weights[j] *= scale
        scales[state], onward[state] = scale, later * scale
        lower.pointers[k + 1], upper.pointers[k + 1] = below, above


@tiered_kernel
def _substitute(order: NDArray, lower: _Triangle, upper: _Triangle, x: Floats) -> None:
    """Forward and then back substitution, in place."""
    (pointers, columns, weights), one = lower, np.uint64(1)
    for k in range(np.uint64(len(order))):
        total = x[order[k]]
        for j in range(pointers[k], pointers[k + one]):
            total += weights[j] * x[columns[j]]
        x[order[k]] = total
    pointers, columns, weights = upper
    for back in range(len(order)):
        row = np.uint64(len(order) - 1 - back)
        total = x[order[row]]
        for j in range(pointers[row], pointers[row + one]):
            total += weights[j] * x[columns[j]]
        x[order[row]] = total


@tiered_kernel
def _postorder(
    pointers: NDArray,
    columns: NDArray,
    weights: Floats,
    order: NDArray,
    path: NDArray,
    nexts: NDArray,
    marks: NDArray,
) -> float:
    """Put a depth-first postorder in `order`, and return the share of weight on back edges."""
    size = len(order)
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
    return back_weight / size
