"""Direct solves of x = b + W·x by LAPACK and SuperLU, each with an estimate of its cost.

W is a sparse matrix whose rows sum to at most 1, so I − W needs no pivoting. Work is counted in
the entries of a sweep, at about a nanosecond each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from edp_gym.aliases import Floats, Ints, NDArray
from edp_gym.compiler.kernels import tiered_kernel, vectorised_as

Solver: TypeAlias = Callable[[Floats], Floats]
# A hub is a dense column. More hubs narrow the band but add dense work. The fill bounds memory.
_MAX_HUBS, _MAX_FILL = 200, 2e8


class Ordering(NamedTuple):
    """An elimination plan. `work` is ∞ if it might not fit. `factorise` may raise `LinAlgError`."""

    work: float
    factorise: Callable[[], Solver]


def as_numbered(moves: Any) -> Ordering:
    """Banded LU in the natural order, with a few hubs set apart, or dense LU if that is cheaper."""
    reach = np.zeros((2, (size := moves.shape[0]) + 1), np.int32)
    _bandwidths(*unsigned(moves), reach)
    most = min(_MAX_HUBS, size)
    farthest = np.argpartition(-(distance := reach.max(axis=0)[:size]), most - 1)[:most]
    farthest = farthest[np.lexsort((farthest, -distance[farthest]))]
    own = reach[:, np.append(farthest, size)]
    reach[:, farthest] = 0
    own[:, -1] = reach.max(axis=1)
    above, below = np.maximum.accumulate(own[:, ::-1], axis=1)[:, ::-1].astype(float)
    hubs, width = np.arange(most + 1), 2 * above + below
    works = size * (100 + 4 * width + 0.15 * above * below + hubs * (20 + width / 2))
    works[size * (width + hubs) > _MAX_FILL] = np.inf
    k = int(works.argmin())

    def banded(rest: Any) -> Solver:
        if not min(above[k], below[k]):
            return _triangular(rest, upper=not below[k])
        narrowest = max(above[k], below[k]) == 1 and size > 2
        return _tridiagonal(rest) if narrowest else _banded(rest, int(above[k]), int(below[k]))

    band = Ordering(works[k] + 15 * moves.nnz, lambda: _around_hubs(moves, farthest[:k], banded))
    full = Ordering(
        size**2 * (8 + size / 50) if size**2 < _MAX_FILL else np.inf, lambda: _dense(moves)
    )
    return min(band, full, key=lambda plan: plan.work)


def unsigned(moves: Any) -> tuple[NDArray, NDArray]:
    """A CSR matrix's pointers and columns, in the one dtype for which kernels are compiled."""
    return moves.indptr.astype(np.uint64), moves.indices.astype(np.int32, copy=False).view(
        np.uint32
    )


def _bandwidths_in_numpy(pointers: NDArray, columns: NDArray, reach: NDArray) -> None:
    rows = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers).astype(np.int64))
    offsets = (columns - rows).astype(reach.dtype)
    np.maximum.at(reach[0], columns, offsets)
    np.maximum.at(reach[1], columns, -offsets)


@vectorised_as(_bandwidths_in_numpy)
def _bandwidths(pointers: NDArray, columns: NDArray, reach: NDArray) -> None:
    """Each column's bandwidths: from how far below, and how far above, its state is entered."""
    for state in range(len(pointers) - 1):
        for j in range(pointers[state], pointers[state + 1]):
            offset = int(columns[j]) - state
            reach[0, columns[j]] = max(reach[0, columns[j]], offset)
            reach[1, columns[j]] = max(reach[1, columns[j]], -offset)


def reordered(moves: Any) -> Ordering:
    """Sparse LU by minimum degree. Its cost is estimated from the reverse Cuthill–McKee envelope.

    Hubs are left out of both orderings, which they would make slow and poor.
    """
    from scipy.sparse import csgraph

    size = moves.shape[0]
    entered = np.bincount(moves.indices, minlength=size)
    hubs = np.flatnonzero(entered > 50 + 10 * moves.nnz / size)
    hubs = hubs[np.argsort(-entered[hubs], kind="stable")[:_MAX_HUBS]]
    rest = _without(moves, hubs)
    graph = (rest + rest.T).tocsr()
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
    return Ordering(work if fits else np.inf, lambda: _around_hubs(moves, hubs, _sparse))


def _without(moves: Any, columns: Ints) -> Any:
    if not len(columns):
        return moves
    kept = np.ones(moves.shape[0])
    kept[columns] = 0
    rest = moves.copy()
    rest.data *= kept[moves.indices]
    rest.eliminate_zeros()
    return rest


def _around_hubs(moves: Any, hubs: Ints, factorise: Callable[[Any], Solver]) -> Solver:
    """Woodbury's identity: solve as if the hubs were terminal, and then solve for the hubs."""
    solve = factorise(_without(moves, hubs))
    if not len(hubs):
        return solve
    entering = solve(moves[:, hubs].toarray())
    among_hubs = _dense(sparse.csr_array(entering[hubs]))

    def solve_all(right: Floats) -> Floats:
        found = solve(right)
        return found + entering @ among_hubs(found[hubs])

    return solve_all


def _triangular(moves: Any, upper: bool) -> Solver:
    """A triangular solver. LAPACK's would call BLAS for each state, which outweighs the sums."""
    rows, leaving = (*unsigned(moves), moves.data), 1 - moves.diagonal()
    if not leaving.all():
        raise np.linalg.LinAlgError

    def solve(right: Floats) -> Floats:
        sides = np.ascontiguousarray(right.reshape(len(right), -1).T)
        found = np.zeros(sides.shape)
        for side, x in zip(sides, found, strict=True):
            _substitute(*rows, 1 / leaving, side, upper, x)
        return found.T.reshape(right.shape)

    return solve


@tiered_kernel
def _substitute(
    pointers: NDArray,
    columns: NDArray,
    weights: Floats,
    scales: Floats,
    right: Floats,
    upper: bool,
    x: Floats,
) -> None:
    """Forward or back substitution. x starts as 0, so a diagonal entry adds nothing."""
    for k in range(len(x)):
        state = len(x) - 1 - k if upper else k
        total = right[state]
        for j in range(pointers[state], pointers[state + 1]):
            total += weights[j] * x[columns[j]]
        x[state] = total * scales[state]


def _tridiagonal(moves: Any) -> Solver:
    *factors, singular = lapack.dgttrf(
        -moves.diagonal(-1), 1 - moves.diagonal(), -moves.diagonal(1)
    )
    if singular:
        raise np.linalg.LinAlgError
    return lambda right: lapack.dgttrs(*factors, right.reshape(len(right), -1))[0].reshape(
        right.shape
    )


def _banded(moves: Any, above: int, below: int) -> Solver:
    """Banded LU. LAPACK is given the transpose, and so finds no rows to swap."""
    size, height = moves.shape[0], 2 * above + below + 1
    firsts = np.arange(size) * (height - 1) + above + below
    places = np.repeat(firsts, np.diff(moves.indptr)) + moves.indices
    band = np.bincount(places, -moves.data, size * height).astype(float, copy=False)
    band[above + below :: height] += 1
    factors, swaps, singular = lapack.dgbtrf(band.reshape(size, -1).T, above, below, overwrite_ab=1)
    if singular:
        raise np.linalg.LinAlgError
    if not np.array_equal(swaps, np.arange(size)):  # by rounding
        return lambda right: lapack.dgbtrs(factors, above, below, right, swaps, trans=1)[0]
    # Two triangular solves take a third of the time.
    upper, lower = map(np.asfortranarray, (factors[above : -above or None], factors[-above - 1 :]))

    def solve(right: Floats) -> Floats:
        half = lapack.dtbtrs(upper, right.reshape(size, -1), "U", "T")[0]
        return np.reshape(lapack.dtbtrs(lower, half, "L", "T", "U")[0], right.shape)

    return solve


def _dense(moves: Any) -> Solver:
    system = np.eye(moves.shape[0]) - moves.toarray()
    factors, swaps, singular = lapack.dgetrf(system.T, overwrite_a=1)
    if singular:
        raise np.linalg.LinAlgError
    return lambda right: lapack.dgetrs(factors, swaps, right, trans=1)[0]


def _sparse(moves: Any) -> Solver:
    from scipy.sparse import linalg

    system = (sparse.eye_array(moves.shape[0]) - moves).tocsc()
    small = {"relax": 4, "panel_size": 4, "options": {"SymmetricMode": True}}
    try:
        return linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **small).solve  # type: ignore[no-any-return]
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
