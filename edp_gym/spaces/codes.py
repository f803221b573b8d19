"""Indexes a subset of a product of ranges. A point's code is its row-major index in the whole."""

import functools
from typing import Any

import numpy as np

from edp_gym import spaces
from edp_gym.aliases import Array, Ints, Space
from edp_gym.errors import ModelError
from edp_gym.spaces.numbering import Numbering
from edp_gym.spaces.variables import variables_of

MOST_CODES = 2**62


class CodedNumbering(Numbering):
    """A numbering of the points with these sorted `codes`, or with None, of every point."""

    def __init__(self, space: Space, codes: Ints | None = None) -> None:
        variables = variables_of(space)
        assert variables
        self.variables, self.codes = variables, codes
        super().__init__(space)

    def _lay_out(self) -> int:
        self.shape = tuple(column.size for column in self.variables.columns)
        return int(self.variables.size) if self.codes is None else len(self.codes)

    @functools.cached_property
    def _place_values(self) -> Ints:
        return np.append(np.cumprod(self.shape[:0:-1], dtype=np.int64)[::-1], 1)

    def indices(self, rows: Array) -> Ints:
        """The index of each row, or −1 for a point that is not numbered."""
        self._require_inside(rows)
        for row in rows[~self.variables.on_strides(rows)][:1]:
            self.variables.row(row, "what was given")
        codes: Ints = ((rows - self.low) // self.variables.strides).astype(
            np.int64
        ) @ self._place_values
        if self.codes is None:
            return codes
        found = np.minimum(self.codes.searchsorted(codes), self.size - 1)
        return np.where(self.codes[found] == codes, found, -1)

    def _first_index(self, key: tuple[Any, ...]) -> int:
        if (index := super()._first_index(key)) < 0:
            raise ModelError(
                f"No episode from start reaches {self.variables.describe(key)}, so it is not "
                "numbered. To number every state, leave start out."
            )
        return index

    def rows(self, indices: Array | int) -> Array:
        codes = np.asarray(indices if self.codes is None else self.codes[indices])
        return np.asarray(
            codes[..., None] // self._place_values % self.shape * self.variables.strides + self.low
        )

    def to_json(self) -> dict[str, Any]:
        return {"space": spaces.to_json(self.space), "codes": self.codes}
