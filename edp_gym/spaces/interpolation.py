"""Multilinear interpolation between the nodes of a grid."""

import itertools
from typing import Any

import numpy as np
import scipy

from edp_gym import validation
from edp_gym.aliases import NDArray
from edp_gym.spaces.grids import Grid


def interpolation(grid: Grid, rows: NDArray) -> Any:
    """The sparse matrix that takes values at the nodes to multilinear values at `rows`."""
    position, shape = grid.coordinates(rows), np.array(grid.shape)
    below = np.maximum(np.minimum(position.astype(np.int64), shape - 2), 0)
    if grid.on_nodes.any():
        below[:, grid.on_nodes] = position[:, grid.on_nodes] = np.rint(position[:, grid.on_nodes])
    corners = np.array(list(itertools.product(*(range(2 - on) for on in grid.on_nodes))))
    weights = np.ones((len(rows), len(corners)))
    for axis, beyond in enumerate((position - below).T[:, :, None]):
        weights *= np.where(corners[:, axis], beyond, 1 - beyond)
    strides = np.append(np.cumprod(shape[:0:-1])[::-1], 1)
    nodes = (below @ strides)[:, None] + np.minimum(corners, shape - 1) @ strides
    pointers = np.arange(0, weights.size + 1, len(corners))
    matrix = scipy.sparse.csr_array(
        (weights.ravel(), nodes.ravel(), pointers), (len(rows), grid.size)
    )
    matrix.eliminate_zeros()
    return matrix


def require_room_for(grid: Grid, n_actions: int) -> None:
    pairs, corners = grid.size * n_actions, 2 ** int((~grid.on_nodes).sum())
    validation.require_memory(
        60.0 * pairs * corners, f"A grid of {pairs:,} state-action pairs", "Use fewer bins."
    )
