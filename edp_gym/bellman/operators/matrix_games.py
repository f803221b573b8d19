"""Zero-sum matrix games, one for each state. The row player maximises."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.bellman.operators.responses import Players
from edp_gym.errors import ModelError
from edp_gym.runtime.compiler.intrinsics import natural
from edp_gym.runtime.compiler.kernels import fuse
from edp_gym.runtime.threads import in_threads

STRATEGIES = ("mixed", "maxmin", "minmax")
# A solution's duality gap may be this share of the distance between the two pure values, plus
# this share of their size, which is rounding.
_GAP, _ROUNDING = 1e-9, 1e-14
# Smaller pivots count as 0, which trades accuracy for stability. Larger payoffs could overflow.
_PIVOT, _LARGEST = 1e-11, 1e300


class Solutions(NamedTuple):
    """Each game's value and two strategies. No value is further than `gap` from the true one."""

    values: Floats
    rows: Floats
    columns: Floats
    gap: float


def solve_stages(
    q: Floats, players: Players, strategies: str = "mixed", name: Callable[[int], str] = str
) -> Solutions:
    """Solve each state's game of the joint action values `q`. A turn is a maximum or a minimum."""
    if not players.take_turns:
        return solve_games(q.reshape(-1, *players.counts), strategies, name)
    states = np.arange(len(q))
    best = np.where(players.turns[:, None] & (q > -np.inf), -q, q).argmax(axis=1)
    rows, columns = (
        1.0 * (a[:, None] == np.arange(q.shape[1])) for a in players.split(states, best)
    )
    return Solutions(np.nan_to_num(q[states, best], neginf=0), rows, columns, 0.0)


def solve_turn(q: Floats, minimises: bool, x: Floats, y: Floats) -> float:
    """As `solve_stages` for one turn, in a kernel. It fills in the strategies."""
    sign, top, best = -1.0 if minimises else 1.0, -np.inf, 0
    for action in range(len(q)):
        x[action] = y[action] = 0.0
        if q[action] > -np.inf and sign * q[action] > top:
            top, best = sign * q[action], action
    x[0 if minimises else best] = y[best if minimises else 0] = 1.0
    return 0.0 if top == -np.inf else sign * top


def solve_games(
    payoffs: Floats, strategies: str = "mixed", name: Callable[[int], str] = str
) -> Solutions:
    """Solve (S, A, B) `payoffs`, with −∞ in infeasible rows and columns. An empty game is 0."""
    n_games, m, n = payoffs.shape
    values, gaps = np.empty(n_games), np.empty(n_games)
    rows, columns = np.empty((n_games, m)), np.empty((n_games, n))
    kind = STRATEGIES.index(strategies)

    def run(a: int, b: int) -> None:
        _compiled()(payoffs[a:b], kind, values[a:b], gaps[a:b], rows[a:b], columns[a:b])

    in_threads(run, n_games, 4 * payoffs.size)
    for k in np.flatnonzero(np.isinf(gaps)):
        values[k], gaps[k] = fall_back(payoffs[k], rows[k], columns[k], name(int(k)))
    return Solutions(values, rows, columns, float(gaps.max()))


@functools.cache
def _compiled() -> Callable[..., Any]:
    return fuse(_solve_each)


def _solve_each(
    payoffs: Floats, kind: int, values: Floats, gaps: Floats, rows: Floats, columns: Floats
) -> None:
    space = workspace(payoffs.shape[1], payoffs.shape[2])
    for k in range(len(payoffs)):
        values[k], gaps[k] = solve_game(payoffs[k], kind, rows[k], columns[k], space)


def workspace(m: int, n: int) -> tuple[Floats, Any]:
    """A simplex tableau, and the variable that each of its rows and columns stands for."""
    return np.empty((m + 1, n + 1)), np.empty(m + n, np.int64)


def solve_game(payoff: Floats, kind: int, x: Floats, y: Floats, space: Any) -> tuple[float, float]:
    """Fill in the strategies, and return the value and its duality gap: ∞ if that is too wide."""
    m, n = payoff.shape
    lower, upper, row, column = -np.inf, np.inf, 0, 0
    y[:] = -np.inf
    for i in range(m):
        worst = np.inf
        for j in range(n):
            if payoff[i, j] != -np.inf:
                worst = min(worst, payoff[i, j])
                y[j] = max(y[j], payoff[i, j])
        if lower < worst < np.inf:
            lower, row = worst, i
    for j in range(n):
        if -np.inf < y[j] < upper:
            upper, column = y[j], j
    x[:], y[:] = 0.0, 0.0
    empty, size = lower == -np.inf, max(abs(lower), abs(upper))
    if kind == 1 or kind == 2 or empty or upper - lower <= _ROUNDING * size:
        for j in range(n if kind == 1 else 0):  # the best response to a player who moves first
            column = j if payoff[row, j] == lower else column
        for i in range(m if kind == 2 else 0):
            row = i if payoff[i, column] == upper else row
        x[row], y[column] = 1.0, 1.0
        return (0.0 if empty else upper if kind == 2 else lower), 0.0
    if upper - lower == np.inf:
        return lower, np.inf
    _simplex(payoff, lower, upper - lower, x, y, space[0], space[1], column, _PIVOT)
    row_level, column_level = security(payoff, x, y, row, column)
    sound = column_level - row_level <= _GAP * (upper - lower) + _ROUNDING * size
    return (
        ((row_level + column_level) / 2, abs(column_level - row_level))
        if sound
        else (lower, np.inf)
    )


def _simplex(
    payoff: Floats,
    lower: float,
    spread: float,
    x: Floats,
    y: Floats,
    table: Floats,
    labels: Any,
    first: int,
    tiny: float,
) -> None:
    """Maximise Σy subject to M·y ≤ 1, where M is the payoff scaled to a value in [1, 2].

    Labels below n are the columns' variables, and the rest the rows' slacks, whose prices are x.
    The column `first` enters first, and entries below `tiny` count as 0. It also runs, uncompiled,
    on fractions.
    """
    m, n = payoff.shape
    table[m], scale = 0, 1 / spread
    for i in range(m):
        for j in range(n):
            table[i, j] = 0
            if payoff[i, j] != -np.inf:
                table[i, j], table[m, j] = (payoff[i, j] - lower) * scale + 1, -1
        table[i, n] = 1
    for k in range(m + n):
        labels[k] = k
    for pivots in range(20 * (m + n)):  # a cycle ends here, and then fails the check of the gap
        enter, steepest = -1, -tiny
        for j in range(n):
            if table[m, j] < steepest:
                enter, steepest = j, table[m, j]
        enter, leave, ratio = enter if pivots else first, -1, np.inf
        for i in range(m if enter >= 0 else 0):
            if table[i, enter] > tiny and table[i, n] < ratio * table[i, enter]:
                leave, ratio = i, max(table[i, n], 0) / table[i, enter]
        if leave < 0:
            break
        leave, enter = natural(leave), natural(enter)
        inverse, table[leave, enter] = 1 / table[leave, enter], 1
        for j in range(n + 1):
            table[leave, j] *= inverse
        for i in range(m + 1):
            if i != leave:
                factor, table[i, enter] = table[i, enter], 0
                for j in range(n + 1):
                    table[i, j] -= factor * table[leave, j]
        labels[enter], labels[n + leave] = labels[n + leave], labels[enter]
    for j in range(n):
        if labels[j] >= n:
            x[labels[j] - n] = max(table[m, j], 0)
    for i in range(m):
        if labels[n + i] < n:
            y[labels[n + i]] = max(table[i, n], 0)


def security(payoff: Floats, x: Floats, y: Floats, row: int, column: int) -> tuple[float, float]:
    """Normalise x and y, and return their security levels. `row` and `column` are feasible."""
    m, n = payoff.shape
    x_total, y_total = x.sum(), y.sum()
    if not (0 < x_total < np.inf and 0 < y_total < np.inf):
        return -np.inf, np.inf
    row_level, column_level = np.inf, -np.inf
    for i in range(m):
        x[i] /= x_total
    for j in range(n):
        y[j] /= y_total
    for j in range(n):
        if payoff[row, j] != -np.inf:
            total = 0.0
            for i in range(m):
                total += x[i] * payoff[i, j] if x[i] else 0.0
            row_level = min(row_level, total)
    for i in range(m):
        if payoff[i, column] != -np.inf:
            total = 0.0
            for j in range(n):
                total += y[j] * payoff[i, j] if y[j] else 0.0
            column_level = max(column_level, total)
    return row_level, column_level


def fall_back(payoff: Floats, x: Floats, y: Floats, name: str) -> tuple[float, float]:
    """Solve by HiGHS, or in exact arithmetic if the game is too nearly degenerate for that."""
    rows, columns = (payoff != -np.inf).any(axis=1), (payoff != -np.inf).any(axis=0)
    game = payoff[np.ix_(rows, columns)]
    lower, upper, size = game.min(axis=1).max(), game.max(axis=0).min(), np.abs(game).max()
    # Only exact strategies are allowed the rounding of payoffs far larger than the value.
    rounding_scales = {_by_highs: max(abs(lower), abs(upper)), _by_fractions: size}
    for method, rounding_scale in rounding_scales.items() if size < _LARGEST else ():
        row_mix, column_mix = method(game, lower, upper - lower)
        row_level, column_level = security(game, row_mix, column_mix, 0, 0)
        if column_level - row_level <= _GAP * (upper - lower) + _ROUNDING * rounding_scale:
            x[:], y[:] = 0, 0
            x[rows], y[columns] = row_mix, column_mix
            return (row_level + column_level) / 2, abs(column_level - row_level)
    raise ModelError(
        f"The matrix game in state {name} could not be solved: its value is only known to lie "
        f"between {lower:.9g} and {upper:.9g}. Make its payoffs closer in size; to forbid an "
        "action, mark it infeasible."
    )


def _by_highs(game: Floats, lower: float, spread: float) -> tuple[Floats, Floats]:
    """Solve the linear program of `_simplex` with HiGHS."""
    from scipy.optimize import linprog

    m, n = game.shape
    result = linprog(-np.ones(n), (game - lower) / spread + 1, np.ones(m))
    if not result.success:
        return np.zeros(m), np.zeros(n)
    return np.maximum(-result.ineqlin.marginals, 0), np.maximum(result.x, 0)


def _by_fractions(game: Floats, lower: float, spread: float) -> tuple[Floats, Floats]:
    exactly: Any = np.frompyfunc(Fraction, 1, 1)
    table, labels = workspace(*game.shape)
    x, y = np.zeros(game.shape[0]), np.zeros(game.shape[1])
    game, table = exactly(game), table.astype(object)
    _simplex(game, exactly(lower), exactly(spread), x, y, table, labels, first=0, tiny=0)
    return x, y
