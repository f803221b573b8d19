"""A `Problem` with intervals, sampled at the nodes of a grid and interpolated between them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from edp_gym.aliases import Floats, Ints
from edp_gym.errors import ModelError, unknown
from edp_gym.problems.dynamics import Dynamics
from edp_gym.problems.problem import Problem
from edp_gym.spaces.grids import Grid, coarse_actions
from edp_gym.spaces.interpolation import interpolation, require_room_for
from edp_gym.spaces.variables import Variables

_NODES, _BATCH = 10_000, 2**19


class ProblemGrid:
    """It answers `GridEVI` as an env's `GridModel` does. All pairs share the noise."""

    def __init__(self, problem: Problem, bins: Any, bounds: Any, action_bins: Any) -> None:
        if problem.states.finite and problem.actions.finite:
            raise ModelError("This problem has no Interval, so use EVI, with no grid.")
        self._dynamics, states = Dynamics(problem), problem.states
        self.actions = coarse_actions(problem.actions.space(), action_bins)
        self.states = Grid(states.space(), _bins(states, bins), _bounds(states, bounds))
        require_room_for(self.states, self.actions.size)
        self._nodes = self.states.rows(np.arange(self.states.size))
        self._moves = self.actions.rows(np.arange(self.actions.size))
        self.feasible = self._dynamics.choices(self._nodes, self._moves)
        self.random = any(self._dynamics.probes.laws)

    def refresh(self) -> None:
        now = Dynamics(self._dynamics.problem)
        if now.fingerprint != self._dynamics.fingerprint:
            self._dynamics, self.random = now, any(now.probes.laws)
            self.feasible[:] = now.allowed(self._nodes, self._moves)

    def fingerprint(self) -> str:
        return Dynamics(self._dynamics.problem).fingerprint

    def pairs_to_probe(self) -> Ints:
        return np.zeros(0, np.int64)

    def behaviour(self, pairs: Ints) -> Floats:
        return self._dynamics.behaviour()

    def draws(
        self, n: int, rng: np.random.Generator, scheme: str
    ) -> Iterator[tuple[int, Any, Floats]]:
        """A count of draws for each pair, with the sums of their weights and of their rewards."""
        points = self._dynamics.law.draw(n, rng, scheme).points[None]
        pairs = np.flatnonzero(self.feasible)
        rewards, blocks = np.zeros(self.feasible.size), []
        for some in np.array_split(pairs, -(-len(pairs) * n // _BATCH)):
            states, actions = np.divmod(some, self.actions.size)
            moves = self._dynamics.simulate(
                self._nodes[states], self._moves[actions], points, 0 * some
            )
            rewards[some] = moves.rewards.sum(axis=1)
            going = (
                1.0 * ~moves.terminated.ravel(),
                np.arange(len(some) * n),
                np.arange(len(some) + 1) * n,
            )
            weights = interpolation(self.states, moves.following.reshape(len(some) * n, -1))
            blocks.append(scipy.sparse.csr_array(going) @ weights)
        placed = scipy.sparse.eye_array(self.feasible.size, format="csc")[:, pairs]
        yield n, scipy.sparse.csr_array(placed @ scipy.sparse.vstack(blocks)), rewards


def _bins(states: Variables, bins: Any) -> Any:
    """A range has a node for each value, so a number or a dict is for the intervals."""
    if bins is None:
        whole = np.prod([column.size for column in states.columns if column.stride], dtype=float)
        floats = max(int((states.strides == 0).sum()), 1)
        return min(
            201, max(round((_NODES / whole) ** (1 / floats)), {1: 101, 2: 31}.get(floats, 7))
        )
    if isinstance(bins, dict):
        return _by_name(states, "bins", bins, [_bins(states, None)] * len(states.names))
    return bins


def _bounds(states: Variables, bounds: Any) -> Any:
    own = list(zip(states.low, states.high, strict=True))
    if isinstance(bounds, dict):
        bounds = _by_name(states, "bounds", bounds, own)
    for name, ends in zip(
        states.names, own if bounds is None else np.reshape(bounds, (-1, 2)), strict=False
    ):
        if not np.isfinite(ends).all():
            raise ModelError(
                f"No grid covers all of {name}. Pass bounds={{{name!r}: (low, high)}}."
            )
    return bounds


def _by_name(
    states: Variables, argument: str, given: dict[str, Any], defaults: list[Any]
) -> list[Any]:
    for name in given.keys() - set(states.names):
        raise unknown(f"variable in {argument},", name, states.names)
    return [given.get(name, default) for name, default in zip(states.names, defaults, strict=True)]
