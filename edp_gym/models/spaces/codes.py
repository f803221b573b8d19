"""Numbers a subset of a product of ranges, and rebuilds any numbering that was saved."""

import functools
from typing import Any

import numpy as np

from edp_gym.aliases import Ints, NDArray, Space
from edp_gym.errors import ModelError
from edp_gym.models import spaces
from edp_gym.models.spaces.grids import CylinderGrid, Grid
from edp_gym.models.spaces.numbering import Numbering, OpenNumbering
from edp_gym.models.spaces.variables import variables_of

MOST_CODES = 2**62


class CodedNumbering(Numbering):
    """A numbering of the points with these sorted `codes`, or with None, of every point.

    Attributes:
        earliest: the first time at which each state can be met, if the search for states stopped
            at a horizon. Before that time, a state has no value.
    """

    def __init__(
        self, space: Space, codes: Ints | None = None, earliest: Ints | None = None
    ) -> None:
        variables = variables_of(space)
        assert variables
        self.variables, self.codes, self.earliest = variables, codes, earliest
        super().__init__(space)

    def _lay_out(self) -> int:
        self.shape = tuple(column.size for column in self.variables.columns)
        return int(self.variables.size) if self.codes is None else len(self.codes)

    @functools.cached_property
    def _place_values(self) -> Ints:
        return np.append(np.cumprod(self.shape[:0:-1], dtype=np.int64)[::-1], 1)

    def indices(self, rows: NDArray) -> Ints:
        """The index of each row, or −1 for a point that is not numbered."""
        self._require_inside(rows)
        for row in rows[~self.variables.on_strides(rows)][:1]:
            self.variables.checked(row, "what was given")
        codes: Ints = ((rows - self.low) // self.variables.strides).astype(
            np.int64
        ) @ self._place_values
        if self.codes is None:
            return codes
        places = np.minimum(self.codes.searchsorted(codes), self.size - 1)
        return np.where(self.codes[places] == codes, places, -1)

    def _first_index(self, key: tuple[Any, ...]) -> int:
        if (index := super()._first_index(key)) < 0:
            raise self.unreached(key)
        return index

    def unreached(self, row: Any, t: int | None = None) -> ModelError:
        state = self.variables.describe(row)
        if t is None:
            return ModelError(
                f"No episode from start reaches {state}, so it is not numbered. To number every "
                "state, leave start out."
            )
        return ModelError(
            f"No episode from start reaches {state} by time {t}. Give the time as well, as in "
            "predict(observation, t=3) or value(observation, t=3)."
        )

    def rows(self, indices: NDArray | int) -> NDArray:
        codes = np.asarray(indices if self.codes is None else self.codes[indices])
        return np.asarray(
            codes[..., None] // self._place_values % self.shape * self.variables.strides + self.low
        )

    def to_json(self) -> dict[str, Any]:
        timed = {} if self.earliest is None else {"earliest": self.earliest}
        return {"space": spaces.to_json(self.space), "codes": self.codes} | timed


def numbering_from_json(saved: dict[str, Any]) -> Numbering:
    space = spaces.from_json(saved["space"])
    if "met" in saved:
        numbering = OpenNumbering(space, saved["size"])
        numbering.meet(saved["met"])
        return numbering
    if "codes" in saved:
        return CodedNumbering(space, saved["codes"], saved.get("earliest"))
    if "bins" in saved:
        kind = CylinderGrid if "cylinder" in saved else Grid
        return kind(space, saved["bins"], saved["bounds"])
    return Numbering(space, saved["labels"])
