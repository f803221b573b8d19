"""A simulator that is sampled at the nodes of a grid, and interpolated between them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from edp_gym.aliases import Floats
from edp_gym.models.noise import uniforms
from edp_gym.models.simulation.simulator import BatchSimulator, States
from edp_gym.models.spaces.grids import Grid, interpolation, require_room_for
from edp_gym.models.spaces.numbering import Numbering

_BATCH = 2**19  # transitions held at once


class GridModel:
    """`feasible` is by node and action."""

    def __init__(self, simulator: BatchSimulator, states: Grid, actions: Numbering) -> None:
        require_room_for(states, actions.size)
        self.simulator = simulator
        self.states, self.actions, self._nodes = states, actions, States(states.all_rows)
        self.feasible = np.ones((states.size, actions.size), bool)
        self._read_masks()

    def _read_masks(self) -> None:
        # An env may mask every action where its episodes are over.
        read = self.simulator.masks if self.simulator.expensive else self.simulator.choices
        with self.simulator.running():
            self.feasible[:] = read(self._nodes, self.actions)
        self._version = self.simulator.fingerprint()

    def refresh(self) -> None:
        """A `Problem`'s masks may rest on more than its fingerprint, and are quick to read."""
        if not self.simulator.expensive or self.simulator.fingerprint() != self._version:
            self.simulator.refresh()
            self._read_masks()

    def draws(
        self, n: int, rng: np.random.Generator, scheme: str
    ) -> Iterator[tuple[int, Any, Floats]]:
        """Rounds that add up to n draws of each pair: a count, and sums of weights and rewards.

        An expensive simulator is drawn once a round if it can be, so that the caller may stop
        early. It stratifies only its first draw, so each node has noise of its own. Otherwise the
        same luck would build up in all.
        """
        simulator = self.simulator
        stratified = scheme == "stratified" and simulator.stochastic
        count = 1 if simulator.expensive and not stratified else n
        groups = self.states.size if simulator.expensive else 1
        for _ in range(n // count):
            with simulator.running():
                drawn = self._draw(uniforms(rng, (groups, count, simulator.dimension), scheme))
            yield count, *drawn

    def _draw(self, noise: Floats) -> tuple[Any, Floats]:
        pairs, n = np.flatnonzero(self.feasible), noise.shape[1]
        rewards, blocks = np.zeros(self.feasible.size), []
        for batch in np.array_split(pairs, -(-len(pairs) * n // _BATCH)):
            nodes, actions = np.divmod(batch, self.actions.size)
            draws = self.simulator.step(
                self._nodes[nodes], self.actions.all_rows[actions], noise, nodes % len(noise)
            )
            rewards[batch] = draws.rewards.sum(axis=1)
            going = 1.0 * ~draws.terminated.ravel()
            sums = going, np.arange(len(going)), np.arange(len(batch) + 1) * n
            weights = interpolation(self.states, draws.following.reshape(len(going), -1))
            blocks.append(scipy.sparse.csr_array(sums) @ weights)
        placed = scipy.sparse.eye_array(self.feasible.size, format="csc")[:, pairs]
        return scipy.sparse.csr_array(placed @ scipy.sparse.vstack(blocks)), rewards
