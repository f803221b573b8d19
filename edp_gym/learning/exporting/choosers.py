"""Choosers for the agents that keep a table."""

import dataclasses
import functools
import itertools
import warnings
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.errors import ModelError
from edp_gym.models import spaces
from edp_gym.models.problems.problem import Problem
from edp_gym.models.spaces.grids import CylinderGrid, Grid
from edp_gym.models.spaces.linear_constraints import keeps, packed
from edp_gym.models.spaces.numbering import Numbering, nearest_row
from edp_gym.models.spaces.projection import pulled_back
from edp_gym.models.spaces.variables import variables_of


@dataclasses.dataclass
class Feasibility:
    """The feasible actions of one `state`, from the user's own functions or mask."""

    state: Any
    actions: Any
    feasible: Any
    action_bounds: Any
    action_constraints: Any
    action_masks: Any
    enums: Any

    @functools.cached_property
    def _bounds(self) -> Floats:
        count = len(self.actions.scalars())
        ends = self.action_bounds(self.state) if self.action_bounds else (-np.inf, np.inf)
        return np.array([_spread(self.actions, end) for end in ends], float).reshape(2, count)

    @functools.cached_property
    def _constraints(self) -> Floats:
        parts = (np.ravel(np.asarray(part, float)) for part in self.action_constraints(self.state))
        return packed(*parts, len(self.actions.scalars()))  # type: ignore[call-arg, arg-type]

    def _keeps_constraints(self, move: Floats) -> bool:
        amounts = [
            scalar.values[int(entry)] if scalar.values else entry
            for scalar, entry in zip(self.actions.scalars(), move, strict=True)
        ]
        return keeps(self._constraints, np.array([0 if isinstance(x, str) else x for x in amounts]))

    def box(self, rows: Floats) -> tuple[Floats, Floats]:
        ends: list[Any] = []
        for scalar, low, high in zip(self.actions.scalars(), *self._bounds, strict=True):
            if scalar.values:
                inside = [k for k in range(len(scalar.values)) if _within(scalar, k, low, high)]
                ends.append((min(inside, default=1), max(inside, default=0)))
                continue
            limits = np.array([max(low, scalar.low), min(high, scalar.high)])
            if scalar.stride:
                steps = (limits - scalar.low) / scalar.stride
                limits = scalar.low + scalar.stride * np.array(
                    [np.ceil(steps[0]), np.floor(steps[1])]
                )
            ends.append(limits)
        low, high = np.array(ends, float).T
        return low[None], high[None]

    def allows(self, moves: Floats) -> Bools:
        def allowed(move: Floats) -> bool:
            if self.action_constraints and not self._keeps_constraints(move):
                return False
            return all(map(_within, self.actions.scalars(), move, *self._bounds)) and (
                not self.feasible
                or bool(self.feasible(self.state, self.actions.value(iter(move), self.enums)))
            )

        return np.array(list(map(allowed, moves)), bool)

    def masks(self, moves: Floats, spacing: Floats | None) -> Bools:
        """On a grid, the node next to a bound stands for that bound."""
        if self.action_masks is not None:
            mask = np.asarray(self.action_masks, bool).reshape(len(moves))
        elif spacing is None or not self.action_bounds:
            mask = self.allows(moves)
        else:
            clipped = moves.clip(*self.box(moves))
            mask = (np.abs(clipped - moves) < spacing * (1 - 1e-9)).all(axis=1) & self.allows(
                clipped
            )
        if not mask.any():
            raise ValueError(f"No action is feasible at {self.state!r}.")
        return mask

    def clipped(self, move: Floats, spacing: Floats | None) -> Floats:
        return move.clip(*self.box(move))[0] if self.action_bounds and spacing is not None else move

    def projected(self, rows: Floats, proposals: Floats, low: Floats, high: Floats) -> Floats:
        strides = np.array([scalar.stride for scalar in self.actions.scalars()], float)
        is_linear = self.action_constraints and all(
            isinstance(value, str) or value == k
            for scalar in self.actions.scalars()
            for k, value in enumerate(scalar.values)
        )
        linear = self._constraints[None] if is_linear else None
        pulled, stuck = pulled_back(
            strides, lambda _, moves: self.allows(moves), proposals, low, high, linear
        )
        if len(stuck):
            raise ValueError(f"A search found no feasible action at {self.state!r}.")
        return pulled


def _spread(layout: Any, end: Any) -> list[Any]:
    """A bound for each variable. One number serves for all the variables of its group."""
    if not isinstance(end, tuple | list | dict) and not np.ndim(end):
        return [end if isinstance(end, int | float | np.number) else np.nan] * len(layout.scalars())
    end = end._asdict() if hasattr(end, "_fields") else end
    end = [end[name] for name in layout.names] if isinstance(end, dict) else end
    parts = getattr(layout, "parts", [layout])
    parts = parts if len(parts) == len(end) else layout.scalars()
    return [x for part, entry in zip(parts, end, strict=True) for x in _spread(part, entry)]


def _within(scalar: Any, entry: float, low: float, high: float) -> bool:
    if scalar.stride and np.isfinite(scalar.low) and (entry - scalar.low) % scalar.stride:
        return False
    amount = scalar.values[int(entry)] if scalar.values else entry
    return isinstance(amount, str) or low - 1e-9 * abs(amount) <= amount <= high + 1e-9 * abs(
        amount
    )


@dataclasses.dataclass
class Table:
    """`choices` are places in `moves`, by time and state. A negative one is no answer.

    If the states have floats, the nearest stands for any other.
    """

    states: NDArray
    choices: Ints
    moves: NDArray
    fallback: NDArray | None
    has_floats: bool

    @functools.cached_property
    def _places(self) -> dict[tuple[float, ...], int]:
        return {tuple(row): k for k, row in enumerate(self.states.tolist())}

    def __call__(self, limits: Feasibility, row: Floats, t: int) -> NDArray:
        k = nearest_row(self.states, row) if self.has_floats else self._places.get(tuple(row))
        if k is not None and self.choices[t, k] >= 0:
            return np.asarray(self.moves[self.choices[t, k]])
        if self.fallback is None:
            raise ValueError(f"No episode from the start reaches {limits.state!r} by then.")
        warnings.warn(
            f"The policy never met {limits.state!r}, so it takes the first action.", stacklevel=3
        )
        return self.fallback


@dataclasses.dataclass
class Strategies:
    """Both players' probabilities. Each player has sorted `keys`, time · states + state, and for
    each key a row of action in `moves` and its share."""

    states: NDArray
    keys: list[Ints]
    moves: list[NDArray]
    shares: list[Floats]

    @functools.cached_property
    def _places(self) -> dict[tuple[float, ...], int]:
        return {tuple(row): k for k, row in enumerate(self.states.tolist())}

    def __call__(self, player: int, row: Floats, t: int) -> list[tuple[NDArray, float]]:
        key = t * len(self.states) + self._places.get(tuple(row), -(t + 1) * len(self.states))
        spans = [slice(*keys.searchsorted([key, key + 1])) for keys in self.keys]
        if all(span.start == span.stop for span in spans):
            raise ValueError(f"No game from the start reaches the state {row.tolist()}.")
        span = spans[player]
        return list(zip(self.moves[player][span], self.shares[player][span].tolist(), strict=True))


@dataclasses.dataclass
class GridPolicy:
    """It interpolates the action values `q` or, with none, has `choices` at the nearest node."""

    low: Floats
    steps: Floats
    shape: Ints
    whole: Bools
    cylinder: bool
    moves: Floats
    spacing: Floats | None
    choices: Ints
    q: Floats | None
    usable: Bools
    asks: bool

    def __call__(self, limits: Feasibility, row: Floats, t: int) -> NDArray:
        row = np.array([np.arctan2(row[1], row[0]), row[2]]) if self.cylinder else row
        position = np.clip((row - self.low) / self.steps, 0, self.shape - 1)
        nearest = np.ravel_multi_index(np.rint(position).astype(int), self.shape)
        if self.q is None:
            return limits.clipped(self.moves[self.choices[t, nearest]], self.spacing)
        position = np.where(self.whole, np.rint(position), position)
        below = np.where(self.whole, position, np.minimum(position // 1, self.shape - 2))
        q, share = np.zeros((2, len(self.moves)))
        for corner in itertools.product(*(range(2 - whole) for whole in self.whole)):
            weight = np.prod(np.where(corner, position - below, 1 - (position - below)))
            node = np.ravel_multi_index((below + corner).astype(int), self.shape)
            q, share = q + weight * self.q[node], share + weight * self.usable[node]
        allowed = share > 1 - 1e-9 if (share > 1 - 1e-9).any() else self.usable[nearest]
        allowed = limits.masks(self.moves, self.spacing) if self.asks else allowed
        q = np.where(share > 0, q / np.maximum(share, 1e-300), -1e300)
        return limits.clipped(self.moves[np.where(allowed, q, -np.inf).argmax()], self.spacing)


@dataclasses.dataclass
class ArgmaxPolicy:
    """The feasible one of `moves` that a network scores highest."""

    scores: Any
    moves: Floats
    spacing: Floats | None

    def __call__(self, limits: Feasibility, row: Floats, t: int) -> NDArray:
        inputs = np.append(row, [t] if self.scores.horizon else [])[None]
        scores = np.where(
            limits.masks(self.moves, self.spacing), self.scores(inputs, np.float64)[0], -np.inf
        )
        return limits.clipped(self.moves[scores.argmax()], self.spacing)


@dataclasses.dataclass
class ActorPolicy:
    """A network proposes each coordinate, and the action is then made feasible."""

    actor: Any

    def __call__(self, limits: Feasibility, row: Floats, t: int) -> NDArray:
        inputs = np.append(row, [t] if self.actor.network.horizon else [])[None]
        return np.asarray(self.actor(limits, inputs, np.float64)[0])


@dataclasses.dataclass
class ModePolicy:
    """The likeliest action of a stochastic policy. Several heads take a mask for each entry."""

    policy: Any

    def __call__(self, limits: Feasibility, row: Floats, t: int) -> NDArray:
        inputs, allowed = np.append(row, [t] if self.policy.network.horizon else [])[None], None
        if (given := limits.action_masks) is not None:
            apart = isinstance(given, tuple) and np.ndim(given[0]) > 0
            allowed = np.ravel(np.concatenate(given) if apart else given).astype(bool)
            sizes = np.ptp(self.policy.moves, axis=0).astype(int) + 1
            if (
                len(allowed) != self.policy.heads[-1] == np.prod(sizes)
                and len(allowed) == sizes.sum()
            ):
                entries = np.split(allowed, np.cumsum(sizes)[:-1])
                allowed = np.ravel(functools.reduce(np.logical_and.outer, entries))
            if len(allowed) != self.policy.heads[-1]:
                raise ValueError(f"action_masks must have {sizes.sum()} entries, entry by entry.")
        return np.asarray(self.policy(inputs, allowed, np.float64)[0])


@dataclasses.dataclass
class NewsvendorPolicy:
    """A newsvendor's rule."""

    rule: Any

    def __call__(self, limits: Feasibility, row: Floats, t: int) -> NDArray:
        low, high = self.rule.edges[[0, -1]]
        if abs(row[0] - (level := np.clip(row, low, high))[0]) > 1e-6 * abs(level[0]):
            raise ValueError(f"The level {row[0]:g} is outside the limits, {low:g} to {high:g}.")
        return np.asarray(self.rule(level))


def spacing_of(actions: Numbering) -> Floats | None:
    return actions.spacing if isinstance(actions, Grid) else None


def functions_of(problem: Problem | None) -> list[str]:
    return problem.restrictions if problem else []


def listed(agent: Any) -> Table:
    """Any agent's answer in every state."""
    has_floats = getattr(getattr(agent, "states", None), "has_floats", False)
    if not (has_floats or spaces.is_discrete(agent.observation_space)):
        raise ModelError(
            f"A {type(agent).__name__} can be exported only where its states are finite. Use save, "
            "or an agent from solve."
        )
    listing = agent.tabulate_policy()
    used, places = np.unique(listing.used, return_inverse=True)
    moves, chosen = np.unique(listing.answers(listing.rows)[0], axis=0, return_inverse=True)
    choices = np.full((listing.horizon or 1, len(used)), -1, np.int32)
    choices[listing.rows[:, -1].astype(int) if listing.horizon else 0, places] = chosen.ravel()
    guesses = listing.actions and not variables_of(agent.observation_space)
    fallback = listing.actions.rows(0) if guesses else None
    return Table(listing.states.rows(used), choices, moves, fallback, has_floats)


def mixed(table: Any) -> Strategies:
    """From a `StrategyTable`."""
    used, places = np.unique(table.used, return_inverse=True)
    out = Strategies(table.states.rows(used), [], [], [])
    for player, actions in enumerate(table.numberings):
        rows, chosen, shares = table.played(player)
        out.keys.append(table.times[rows] * len(used) + places[rows])
        out.moves.append(actions.rows(chosen))
        out.shares.append(shares)
    return out


def on_grid(agent: Any, q: Floats | None, asks: bool) -> GridPolicy:
    grid, choices = agent.states, np.atleast_2d(getattr(agent, "policy_by_time", agent.policy))
    nodes = (
        grid.low,
        grid.spacing,
        np.array(grid.shape),
        grid.on_nodes,
        isinstance(grid, CylinderGrid),
    )
    return GridPolicy(
        *nodes, agent.actions.all_rows, spacing_of(agent.actions), choices, q, agent.feasible, asks
    )
