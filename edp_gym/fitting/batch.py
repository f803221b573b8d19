"""What one iteration of a fitted method is trained on."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.compiler.threads import parallel_map
from edp_gym.simulation.successors import Successors, ValueFunction, distinct


class Batch(NamedTuple):
    """States, the actions that each allows, and the successors of those pairs, in pieces."""

    rows: Floats
    masks: Bools
    pieces: list[Successors]

    @property
    def reward_range(self) -> tuple[float, float]:
        rewards = np.concatenate([piece.rewards for piece in self.pieces])
        return float(rewards.min()), float(rewards.max())

    def backup(self, values: ValueFunction, gamma: float) -> Floats:
        """Action values by state and action, with −∞ where that is infeasible."""
        q = np.full(self.masks.shape, -np.inf)
        q[self.masks] = np.concatenate(
            parallel_map(lambda piece: piece.backup(values, gamma), self.pieces)
        )
        return q

    @property
    def durations(self) -> Floats:
        """The mean duration by state and action."""
        out = np.ones(self.masks.shape)
        out[self.masks] = np.concatenate([piece.durations for piece in self.pieces])
        return out

    def successors_of(self, actions: Ints) -> list[Successors]:
        """Those of one action in each state."""
        taken = (actions[:, None] == np.arange(self.masks.shape[1]))[self.masks]
        cuts = np.cumsum([len(piece.rewards) for piece in self.pieces])[:-1]
        return list(map(Successors.only, self.pieces, np.split(taken, cuts)))


def transitions_among(rows: Floats, successors: list[Successors]) -> Any:
    """A sparse matrix: the share of each row's draws that lead to each of the same rows."""
    everything = np.concatenate([rows, *(piece.following for piece in successors)])
    firsts, places = distinct(everything, np.zeros(len(everything), bool))
    matches = firsts[places[len(rows) :]]
    inside = np.flatnonzero(matches < len(rows))
    same = scipy.sparse.csr_array(
        (np.ones(len(inside)), (inside, matches[inside])), (len(matches), len(rows))
    )
    return scipy.sparse.block_diag([piece.shares for piece in successors], format="csr") @ same
