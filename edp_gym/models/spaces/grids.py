"""Grids over continuous spaces, and multilinear interpolation between their nodes."""

import itertools
from typing import Any

import numpy as np
import scipy
from gymnasium.spaces import Box

from edp_gym import validation
from edp_gym.aliases import Bools, Ints, NDArray, Space
from edp_gym.errors import ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.spaces.numbering import Numbering, nearest_feasible
from edp_gym.models.spaces.variables import variables_of


class Grid(Numbering):
    """Evenly spaced nodes over a continuous space. A point takes its nearest node's index."""

    def __init__(self, space: Space, bins: Any, bounds: Any = None) -> None:
        self._request = bins, bounds
        super().__init__(space)

    def _lay_out(self) -> int:
        bins, bounds = self._request
        columns = len(self.low)
        if bounds is not None:
            pairs = validation.finite_array("bounds, one (low, high) for each dimension,", bounds)
            pairs = pairs[None] if pairs.shape == (2,) else pairs
            if pairs.shape != (columns, 2) or (pairs[:, 0] >= pairs[:, 1]).any():
                raise ModelError(f"bounds must be {columns} pairs (low, high) with low < high.")
            self.low, self.high = pairs.T.copy()
        if not np.isfinite([self.low, self.high]).all():
            raise ModelError(
                f"The space {shown(self.space, 120)} is unbounded, so no grid covers it. Pass "
                f"bounds=[(low, high), ...] for its {columns} dimensions."
            )
        sizes = [bins] * columns if np.ndim(bins) == 0 else list(bins)
        if len(sizes) != columns:
            raise ModelError(f"bins must be one number, or one for each of {columns} dimensions.")
        spans, variables = self.high - self.low, variables_of(self.space)
        # Whole numbers have a node each, and need no interpolation.
        self.on_nodes = spaces.whole_columns(self.space)
        strides = np.maximum(variables.strides, 1) if variables else 1
        self.shape = tuple(
            int(span) + 1 if whole else validation.count("bins", size, minimum=2)
            for size, span, whole in zip(sizes, spans / strides, self.on_nodes, strict=True)
        )
        self.spacing = np.where(spans > 0, spans, 1) / np.maximum(np.array(self.shape) - 1, 1)
        return int(np.prod(self.shape, dtype=object))

    def coordinates(self, rows: NDArray) -> NDArray:
        """Positions in units of the spacing, clipped to the grid."""
        if rows.shape[1] != len(self.low) or not np.isfinite(rows).all():
            raise ModelError(
                f"{shown(rows.tolist(), 200)} is not a finite point of {shown(self.space, 120)}."
            )
        return np.asarray(np.clip((rows - self.low) / self.spacing, 0, np.array(self.shape) - 1))

    def indices(self, rows: NDArray) -> Ints:
        digits = np.rint(self.coordinates(rows)).astype(np.int64)
        return np.asarray(np.ravel_multi_index(tuple(digits.T), self.shape), dtype=np.int64)

    def index(self, point: Any) -> int:
        return self._first_index(self.key(point))

    def rows(self, indices: NDArray | int) -> NDArray:
        digits = self._digits(indices)
        return np.asarray(np.minimum(self.low + digits * self.spacing, self.high))

    def to_json(self) -> dict[str, Any]:
        bounds = np.stack([self.low, self.high], axis=1).tolist()
        return {"space": spaces.to_json(self.space), "bins": self.shape, "bounds": bounds}


class CylinderGrid(Grid):
    """A grid over (angle, speed), for observations (cos, sin, speed)."""

    def __init__(self, space: Any, bins: Any, bounds: Any) -> None:
        super().__init__(Box(-np.inf, np.inf, (2,)), bins, bounds)
        self.space, self.key = space, spaces.key_function(space)

    def coordinates(self, rows: NDArray) -> NDArray:
        angles = np.arctan2(rows[:, 1], rows[:, 0])
        return super().coordinates(np.stack([angles, rows[:, 2]], axis=1))

    def rows(self, indices: NDArray | int) -> NDArray:
        angles, speeds = np.moveaxis(super().rows(indices), -1, 0)
        return np.stack([np.cos(angles), np.sin(angles), speeds], axis=-1)

    def to_json(self) -> dict[str, Any]:
        return super().to_json() | {"cylinder": True}


def action_grid(space: Space, bins: Any = None) -> Numbering:
    """Every action if they are finite, and otherwise about a hundred."""
    if spaces.is_discrete(space):
        return Numbering(space)
    floats = int((~spaces.whole_columns(space)).sum())
    return Grid(space, max(3, round(101 ** (1 / floats))) if bins is None else bins)


def coarse_actions(space: Space, bins: Any = None) -> Numbering:
    """An action grid small enough for backups: 21 values of one float, or 7 of each of several."""
    if not np.isfinite(spaces.limits(space)).all():
        raise ModelError(f"The action space {shown(space, 120)} is unbounded. Give it limits.")
    usual = 21 if (~spaces.whole_columns(space)).sum() == 1 else 7
    return action_grid(space, usual if bins is None else bins)


def nearest_allowed(actions: Numbering, allowed: Bools, rows: NDArray) -> NDArray:
    """For each row of action, the nearest of those in `actions` that its row of `allowed` has."""
    if not isinstance(actions, Grid):
        return actions.rows(nearest_feasible(allowed, actions.indices(rows)))
    nodes = actions.all_rows
    distances = (((rows[:, None] - nodes) / (actions.high - actions.low + 1e-300)) ** 2).sum(axis=2)
    return np.asarray(nodes[np.where(allowed, distances, np.inf).argmin(axis=1)])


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
