"""The Bellman operators under backorders, where the state is the inventory position.

As a `Problem`, each product would be compiled and would enumerate states × orders × demands. Here
a backup is one convolution and one running maximum, and the criteria do the solving.
"""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.operators.expectation import SMALL_CHAIN, Chain, Expectation
from edp_gym.operators.pair_table import PairTable


class InventoryPositions(Expectation):
    """The MDP on a grid of inventory positions. State k is level k; action j ≥ k orders up to j.

    The lowest level stands for all those below it too, so there an order is forced.

    Args:
        costs: by level, of a period that starts there once the order is placed.
        masses: of a period's demand, in steps between levels.
    """

    can_terminate = False

    def __init__(self, costs: Floats, fixed_cost: float, masses: Floats) -> None:
        self._costs, self._fixed_cost, self._masses = costs, fixed_cost, masses
        self._states = np.arange(len(costs))
        self.feasible = np.broadcast_to(True, (len(costs), len(costs)))  # `_upward` narrows it

    @property
    def _upward(self) -> Bools:
        return self._states >= np.maximum(self._states, 1)[:, None]

    def expected(self, values: Floats) -> Floats:
        """The expected next value, for each level after ordering."""
        lowest = values[0]
        return np.asarray(np.convolve(values - lowest, self._masses)[: len(values)] + lowest)

    def rewards(self, states: Ints, targets: Ints) -> Floats:
        return np.asarray(-self._costs[targets] - self._fixed_cost * (targets != states))

    def action_values(self, values: Floats, gamma: float) -> Floats:
        q = self.rewards(self._states[:, None], self._states) + gamma * self.expected(values)
        return np.where(self._upward, q, -np.inf)

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        kept = gamma * self.expected(values) - self._costs
        kept[0] = -np.inf
        best = np.maximum.accumulate(kept[::-1])[::-1]
        targets = np.minimum.accumulate(np.where(kept == best, self._states, len(kept))[::-1])[::-1]
        ordered = best - self._fixed_cost
        return np.maximum(kept, ordered), np.where(ordered > kept, targets, self._states)

    def moves(self, targets: Ints) -> Any:
        demands = np.flatnonzero(self._masses)
        following = (targets[:, None] - demands).clip(0).ravel()
        pointers = len(demands) * np.arange(len(targets) + 1)
        weights = np.tile(self._masses[demands], len(targets))
        return sparse.csr_array((weights, following, pointers), (len(targets), len(self._states)))

    def enumerated(self, allowed: Bools) -> PairTable:
        states, targets = np.nonzero(allowed := allowed & self._upward)
        return PairTable.of(allowed, self.rewards(states, targets), self.moves(targets))

    def chain(self, policy: Ints) -> Chain:
        return _PositionChain(self, policy, int(np.count_nonzero(self._masses)))


class _PositionChain(Chain):
    def __init__(self, positions: InventoryPositions, policy: Ints, demands: int) -> None:
        self._positions, self._policy, self.entries = positions, policy, len(policy) * demands
        self._rewards = positions.rewards(np.arange(len(policy)), policy)

    def backup(self, values: Floats, gamma: float) -> Floats:
        return self._rewards + gamma * self._positions.expected(values)[self._policy]

    def moves(self) -> Any:
        return self._moves

    @functools.cached_property
    def _moves(self) -> Any:
        moves = self._positions.moves(self._policy)
        moves.sum_duplicates()
        return moves if len(self._policy) > SMALL_CHAIN else moves.toarray()
