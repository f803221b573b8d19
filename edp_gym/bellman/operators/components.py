"""Topological value iteration for a game: Shapley's operator, one strong component at a time.

Components come in reverse topological order, so a state that cannot recur is backed up once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from edp_gym import deadline
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.operators import matrix_games
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.bellman.operators.matrix_games import Solutions, solve_game
from edp_gym.bellman.operators.responses import Players
from edp_gym.runtime.compiler.kernels import fuse

# The terms that one call may sum, so that Ctrl-C is heard, and the range of a component's sweeps.
# More sweeps leave less to strategy iteration, but take long where the values diverge.
_WORK, _FEWEST_SWEEPS, _MOST_SWEEPS = 2e8, 20, 1000
# Shares of a value: a change that ends the sweeps, and a loss for which a strategy is replaced.
_SETTLED, _TIE = 1e-13, 1e-13


class Order(NamedTuple):
    """The `states`, of which component k runs from `firsts[k]` and has up to `sweeps[k]`."""

    states: Ints
    firsts: Ints
    sweeps: Ints


class ComponentSweeps:
    """Gauss-Seidel sweeps, in which a player keeps a strategy for as long as it is optimal.

    With no discount, a move that wins and one that only circles can tie in the end. The one that
    first reached the value is the one that makes progress, so ties must not replace it.
    """

    def __init__(
        self, joint: Expectation, players: Players, gamma: float, name: Callable[[int], str]
    ) -> None:
        if not isinstance(joint, MatrixExpectation):
            whole = Players((joint.feasible.shape[1], 1))
            joint = whole.against(1, np.ones((len(joint.feasible), 1)), joint)
        self._table, self._players, self._gamma, self._name = joint, players, gamma, name
        self._order = _order_of(joint)

    def __call__(
        self, values: Floats, rows: Floats, columns: Floats, most_sweeps: int = _MOST_SWEEPS
    ) -> Solutions:
        """From these values and strategies. A row of zeros is no strategy yet."""
        out, players = (values.copy(), rows.copy(), columns.copy()), self._players
        q, held = np.empty(len(self._table.feasible.T)), np.zeros(len(values), bool)
        scratch = np.empty(players.counts[0]), np.empty(players.counts[1])
        stage = players.turns, scratch, matrix_games.workspace(*players.counts)
        table, component = (self._table.rows, self._table.rewards, self._gamma), 0
        while component < len(self._order.sweeps):
            sweeps = np.minimum(self._order.sweeps, 1 if deadline.has_passed() else most_sweeps)
            order = self._order._replace(sweeps=sweeps)
            component, failed = _kernel(players.take_turns)(
                component, order, table, held, q, stage, out
            )
            if failed >= 0:  # the simplex method did, so a slower one solves that state
                payoff, held[failed] = q.reshape(players.counts), True
                strategies = out[1][failed], out[2][failed]
                out[0][failed], _ = matrix_games.fall_back(payoff, *strategies, self._name(failed))
        return Solutions(*out, np.inf)


def _order_of(table: MatrixExpectation) -> Order:
    (starts, stops, columns, weights), (size, n_actions) = table.rows, table.feasible.shape
    pointers = np.append(starts[::n_actions], stops[-1:]).astype(np.int64)
    work = np.diff(pointers) + n_actions
    graph = sparse.csr_array((weights > 0, columns.astype(np.int32), pointers), (size, size))
    graph.eliminate_zeros()
    graph.sum_duplicates()
    # SciPy numbers the components in the order in which its search finishes them.
    count, labels = csgraph.connected_components(graph, connection="strong")
    sizes = np.bincount(labels)
    recurs = (sizes > 1) | (np.bincount(labels, graph.diagonal(), count) > 0)
    sweeps = np.clip(_WORK / np.bincount(labels, work), _FEWEST_SWEEPS, _MOST_SWEEPS)
    return Order(
        np.argsort(labels, kind="stable"),
        np.append(0, np.cumsum(sizes)),
        np.where(recurs, sweeps, 1).astype(np.int64),
    )


@functools.cache
def _kernel(take_turns: bool) -> Callable[..., tuple[int, int]]:
    solve_state = _take_turn if take_turns else _move_at_once

    def run(
        first: int, order: Order, table: Any, held: Bools, q: Floats, stage: Any, out: Any
    ) -> tuple[int, int]:
        """Returns the component to go on from, and a state whose game is unsolved, or −1."""
        ((starts, stops, columns, weights), rewards, gamma), (values, xs, ys) = table, out
        work = 0.0
        for component in range(first, len(order.sweeps)):
            if work > _WORK:
                return component, -1
            low, high = order.firsts[component], order.firsts[component + 1]
            for sweep in range(order.sweeps[component]):
                change = size = 0.0
                for k in range(low, high):
                    state = order.states[k if sweep % 2 else low + high - 1 - k]
                    if held[state]:
                        continue
                    for action in range(len(q)):
                        pair, ahead = state * len(q) + action, 0.0
                        for j in range(starts[pair], stops[pair]):
                            ahead += weights[j] * values[columns[j]]
                        q[action] = rewards[state, action] + gamma * ahead
                        work += 1 + stops[pair] - starts[pair]
                    value = solve_state(q, state, stage, xs[state], ys[state])
                    if np.isnan(value):
                        return component, state
                    change, size = max(change, abs(value - values[state])), max(size, abs(value))
                    values[state] = value
                if change <= _SETTLED * size:
                    break
        return len(order.sweeps), -1

    return fuse(run)


def _take_turn(q: Floats, state: int, stage: Any, x: Floats, y: Floats) -> float:
    turns, (new_x, new_y), _ = stage
    value = matrix_games.solve_turn(q, turns[state], new_x, new_y)
    mover, earned = y if turns[state] else x, 0.0
    for action in range(len(q)):
        earned += mover[action] * q[action] if mover[action] else 0.0
    if not mover.any() or abs(earned - value) > _TIE * abs(value):
        for action in range(len(q)):
            x[action], y[action] = new_x[action], new_y[action]
    return value


def _move_at_once(q: Floats, state: int, stage: Any, x: Floats, y: Floats) -> float:
    _, (new_x, new_y), space = stage
    payoff = q.reshape(len(x), len(y))
    value, gap = solve_game(payoff, 0, new_x, new_y, space)
    if gap == np.inf:
        return np.nan
    secured, conceded = matrix_games.security(payoff, x, y, new_x.argmax(), new_y.argmax())
    for i in range(len(x) if secured < value - gap - _TIE * abs(value) else 0):
        x[i] = new_x[i]
    for j in range(len(y) if conceded > value + gap + _TIE * abs(value) else 0):
        y[j] = new_y[j]
    return value
