"""Constraints ``low <= A @ action <= high`` whose rows share no entry, and projection on them.

A state's constraints are packed into one array. For d entries it has their d coefficients, their d
row numbers, and then the rows' d + 1 lows and d + 1 highs. Row 0 has the entries with no
coefficient. All functions here run in Python, in kernels and in exported policies alike.
"""

import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.runtime.compiler.kernels import tiered_kernel
from edp_gym.runtime.compiler.records import shared

# A sum of floats may miss its limit by this share of the size of its terms.
_ROUNDING = 1e-12
_BISECTIONS = 32


def packed_width(entries: int) -> int:
    return 4 * entries + 2


@shared
def packed(matrix: Floats, lows: Floats, highs: Floats, entries: int) -> Floats:
    """From A's rows, one after another, and their limits. Raises ValueError if those do not fit."""
    count, out, row = len(matrix) // entries, np.zeros(4 * entries + 2), 0
    if (
        count * entries != len(matrix)
        or len(lows) not in (1, count)
        or len(highs) not in (1, count)
    ):
        raise ValueError
    for i in range(count):
        low, high, is_empty = lows[i % len(lows)], highs[i % len(highs)], True
        for k in range(entries):
            coefficient = matrix[i * entries + k]
            if coefficient != 0:
                if out[k] != 0 or not np.isfinite(coefficient):
                    raise ValueError
                out[k], out[entries + k], is_empty = coefficient, row + 1, False
        if np.isnan(low) or np.isnan(high):
            raise ValueError
        row += not is_empty
        if not is_empty or not low <= 0 <= high:
            place = 2 * entries + row * (not is_empty)
            out[place], out[place + entries + 1] = low, high
    return out


@shared
def violation(constraints: Floats, row: int, action: Floats) -> int:
    """1 if a row's sum is above its high, −1 if it is below its low, and otherwise 0."""
    entries, total, size = len(action), 0.0, 0.0
    for k in range(entries):
        if constraints[entries + k] == row:
            total, size = total + constraints[k] * action[k], size + abs(constraints[k] * action[k])
    low, high = constraints[2 * entries + row], constraints[3 * entries + 1 + row]
    return int(total > high + _ROUNDING * size) - int(total < low - _ROUNDING * size)


@shared
def keeps(constraints: Floats, action: Floats) -> bool:
    entries = len(action)
    for row in range(int(constraints[entries : 2 * entries].max()) + 1):
        if violation(constraints, row, action):
            return False
    return True


@shared
def project(
    constraints: Floats, proposal: Floats, low: Floats, high: Floats, strides: Floats, out: Floats
) -> bool:
    """Put the nearest action within the box in `out`, and say if it keeps the constraints.

    Distance is in shares of the box's sides. Each row's Lagrange multiplier is found by bisection.
    With integers of unlike coefficients that may step over the limits, and `search` must go on.
    """
    entries, is_kept, before, sides = len(out), True, np.empty(len(out)), high - low
    for row in range(int(constraints[entries : 2 * entries].max()) + 1):
        _move(constraints, row, 0.0, proposal, low, high, strides, out)
        side = violation(constraints, row, out)
        if side == 0:
            continue
        # The multipliers at which the first entry, and the last, have surely reached a bound.
        near, first, far = 0.0, np.inf, 0.0
        for k in range(entries):
            if constraints[entries + k] == row and constraints[k] != 0 and sides[k] > 1e-100:
                reach = max(abs(proposal[k] - low[k]), abs(proposal[k] - high[k]))
                enough = 2 * reach / abs(constraints[k]) / sides[k] / sides[k]
                first, far = min(first, enough), max(far, enough)
        for _ in range(_BISECTIONS + int(min(np.log2(far / first), 200) if far else 0)):
            middle = (near + far) / 2
            _move(constraints, row, side * middle, proposal, low, high, strides, out)
            near, far = (
                (middle, far) if violation(constraints, row, out) == side else (near, middle)
            )
        _move(constraints, row, side * near, proposal, low, high, strides, before)
        _move(constraints, row, side * far, proposal, low, high, strides, out)
        # Integers that are tied all move at once, so some may move back.
        for k in range(entries - 1, -1, -1):
            if constraints[entries + k] == row and strides[k] and out[k] != before[k]:
                moved, out[k] = out[k], before[k]
                if violation(constraints, row, out) == side:
                    out[k] = moved
        is_kept &= _settle(constraints, row, side, low, high, strides, out)
    return is_kept


@shared
def _move(
    constraints: Floats,
    row: int,
    multiplier: float,
    proposal: Floats,
    low: Floats,
    high: Floats,
    strides: Floats,
    out: Floats,
) -> None:
    """The row's entries that minimise the distance plus the multiplier times the row's sum."""
    for k in range(len(out)):
        if constraints[len(out) + k] == row:
            side = high[k] - low[k]
            entry = proposal[k] - multiplier * constraints[k] * side * side
            if strides[k]:
                entry = low[k] + strides[k] * np.rint((entry - low[k]) / strides[k])
            out[k] = min(max(entry, low[k]), high[k])


@shared
def _settle(
    constraints: Floats,
    row: int,
    side: int,
    low: Floats,
    high: Floats,
    strides: Floats,
    out: Floats,
) -> bool:
    """Let the row's floats take up what is left over, and say if the row is then kept."""
    entries = len(out)
    limit = constraints[2 * entries + row + (entries + 1) * (side > 0)]
    for k in range(2 * entries):  # those within their bounds go first
        j = k % entries
        is_free = k >= entries or low[j] < out[j] < high[j]
        if constraints[entries + j] == row and constraints[j] != 0 and not strides[j] and is_free:
            others = 0.0
            for i in range(entries):
                others += constraints[i] * out[i] * (constraints[entries + i] == row and i != j)
            if k < entries or violation(constraints, row, out):
                out[j] = min(max((limit - others) / constraints[j], low[j]), high[j])
    return not violation(constraints, row, out)


def search(constraints: Floats, low: Floats, high: Floats, strides: Floats, out: Floats) -> bool:
    """Mend the rows that `out` breaks, depth first and nearest first. False if no action can."""
    entries = len(out)
    coefficients, rows = constraints[:entries], constraints[entries : 2 * entries]
    ends = np.sort([coefficients * low, coefficients * high], axis=0)

    def mend(row: int, integers: list[int], total: float, dead_ends: set[object]) -> bool:
        least, most = constraints[2 * entries + row :: entries + 1] - total
        if not integers:
            side = violation(constraints, row, out)
            return not side or _settle(constraints, row, side, low, high, strides, out)
        (k, *later), place = integers, (len(integers), round(total, 9))
        remainder = ends[:, later].sum(axis=1) + ends[:, (rows == row) & (strides == 0)].sum(axis=1)
        first, last = sorted(
            np.array([least - remainder[1], most - remainder[0]]) / coefficients[k]
        )
        values = np.arange(low[k], high[k] + 1, strides[k])
        values = values[(first - 1e-9 <= values) & (values <= last + 1e-9)]
        wanted = out[k]
        for value in values[np.argsort(np.abs(values - wanted))] if place not in dead_ends else ():
            out[k] = value
            if mend(row, later, total + coefficients[k] * value, dead_ends):
                return True
        out[k] = wanted
        dead_ends.add(place)
        return False

    return all(
        not violation(constraints, row, out)
        or mend(
            row, np.flatnonzero((rows == row) & (strides * coefficients != 0)).tolist(), 0.0, set()
        )
        for row in range(int(rows.max()) + 1)
    )


def onto_constraints(
    constraints: Floats, proposals: Floats, low: Floats, high: Floats, strides: Floats
) -> Floats:
    """For each of a batch, a near action that keeps its constraints, or else one that does not."""
    actions, kept = np.array(proposals, float, order="C"), np.empty(len(proposals), bool)
    arrays = (np.ascontiguousarray(array, float) for array in (constraints, low, high, strides))
    _project_each(actions, kept, *arrays)
    for k in np.flatnonzero(~kept):
        search(constraints[k], low[k], high[k], strides, actions[k])
    return actions


@tiered_kernel
def _project_each(
    actions: Floats, kept: Bools, constraints: Floats, low: Floats, high: Floats, strides: Floats
) -> None:
    for k in range(len(actions)):
        kept[k] = project(constraints[k], actions[k].copy(), low[k], high[k], strides, actions[k])


@tiered_kernel
def strike_out(constraints: Floats, actions: Floats, allowed: Bools) -> None:
    """Clear `allowed` where a state's constraints are broken. All states may share `actions`."""
    kept = np.zeros(allowed.shape[1], np.bool_)
    for k in range(len(constraints)):
        is_known = k > 0 and len(actions) == 1 and (constraints[k] == constraints[k - 1]).all()
        for j in range(len(kept)):
            kept[j] = kept[j] if is_known else keeps(constraints[k], actions[k % len(actions), j])
            allowed[k, j] &= kept[j]
