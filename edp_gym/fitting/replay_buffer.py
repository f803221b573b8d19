"""Keeps the draws of an expensive simulator, for every action in each state."""

import numpy as np

from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.fitting.batch import Batch
from edp_gym.simulation.branching import PIECE
from edp_gym.simulation.simulator import Draws
from edp_gym.simulation.successors import Successors

# More draws make better values, and slower iterations.
_CAPACITY = 400_000


class ReplayBuffer:
    """`tables` are by state: its row, its mask, and the first three parts of `Draws` by action."""

    def __init__(self, tables: list[NDArray] | None = None) -> None:
        self.tables = tables or []

    @property
    def draws_per_pair(self) -> int:
        return int(self.tables[-1].shape[2]) if self.tables else 1

    @property
    def terminations(self) -> int:
        """The states from which some draw terminated."""
        return int(self.tables[-1].any(axis=(1, 2)).sum()) if self.tables else 0

    def add(
        self, rows: Floats, masks: Bools, pieces: list[Draws], rng: np.random.Generator
    ) -> None:
        """`pieces` are for the feasible pairs. Old states are dropped at random to make room."""
        new: list[NDArray] = [rows, masks]
        for part in map(np.concatenate, zip(*(piece[:3] for piece in pieces), strict=True)):
            new.append(np.zeros(masks.shape + part.shape[1:], part.dtype))
            new[-1][masks] = part
        if self.tables:
            room = max(_CAPACITY // new[-1][0].size - len(rows), len(rows))
            old = np.sort(rng.permutation(len(self.tables[0]))[:room])
            new = [np.concatenate([a[old], b]) for a, b in zip(self.tables, new, strict=True)]
        self.tables = new

    def batch(self) -> Batch:
        rows, masks, *parts = self.tables
        parts, size = [part[masks] for part in parts], max(PIECE // self.draws_per_pair, 1)
        pieces = (
            Draws(*(part[k : k + size] for part in parts)) for k in range(0, len(parts[0]), size)
        )
        return Batch(rows, masks, list(map(Successors.of, pieces)))
