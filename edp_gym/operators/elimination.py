"""Direct solves of x = b + W·x by SuperLU, with an estimate of the cost, which keeps it in memory.

W is a sparse matrix whose rows sum to at most 1, so I − W needs no pivoting. Work is counted in
the entries of a sweep, at about a nanosecond each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from edp_gym.aliases import Floats, Ints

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
    return Ordering(work if fits else np.inf, lambda: _around_hubs(moves, hubs))


def _without(moves: Any, columns: Ints) -> Any:
    if not len(columns):
        return moves
    kept = np.ones(moves.shape[0])
    kept[columns] = 0
    rest = moves.copy()
    rest.data *= kept[moves.indices]
    rest.eliminate_zeros()
    return rest


def _around_hubs(moves: Any, hubs: Ints) -> Solver:
    """Woodbury's identity: solve as if the hubs were terminal, and then solve for the hubs."""
    solve = _sparse(_without(moves, hubs))
    if not len(hubs):
        return solve
    entering = solve(moves[:, hubs].toarray())
    among_hubs = np.eye(len(hubs)) - entering[hubs]

    def solve_all(right: Floats) -> Floats:
        found = solve(right)
        return found + entering @ np.linalg.solve(among_hubs, found[hubs])

    return solve_all


def _sparse(moves: Any) -> Solver:
    from scipy.sparse import linalg

    system = (sparse.eye_array(moves.shape[0]) - moves).tocsc()
    small = {"relax": 4, "panel_size": 4, "options": {"SymmetricMode": True}}
    try:
        return linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **small).solve  # type: ignore[no-any-return]
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
