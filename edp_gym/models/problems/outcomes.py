"""Reads what a step returns, for Python and compiled code alike, and says what is wrong with it."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from edp_gym.errors import MinusInfinityError, ModelError, shown, unknown
from edp_gym.models.problems.packing import BadOutcomeError, Packing
from edp_gym.models.simulation.metrics import Objective, key_and_index, not_a_metric, numeric
from edp_gym.models.spaces.domains import is_number, written
from edp_gym.models.spaces.linear_constraints import packed
from edp_gym.models.spaces.variables import Variables
from edp_gym.models.user_step import is_flag, not_a_flag, reward_limits
from edp_gym.runtime.compiler.intrinsics import within
from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.records import typed


def metrics_of(outcome: Any) -> Mapping[Any, Any]:
    return outcome[-1] if len(outcome) > 2 and isinstance(outcome[-1], Mapping) else {}


def reader(names: Iterable[str], missing: float, keys: Iterable[str] = ()) -> Callable[[Any], Any]:
    """From a result to a tuple of these metrics, and then the number of its keys beyond `keys`.

    Numba builds a tuple only from an expression that lists its items, so that is written out.
    """
    items = [f"metric(x, {key!r}, {k}, missing)" for key, k in map(key_and_index, names)]
    others = " - ".join(["1.0 * _count(x)", *(f"_has(x, {key!r})" for key in keys)])
    scope = {"__name__": __name__, "missing": missing}
    scope |= {function.__name__: function for function in (metric, _count, _has)}
    return eval(f"lambda x: ({', '.join([*items, others])},)", scope)  # type: ignore[no-any-return]


@overloaded
def metric(outcome: Any, key: Any, index: int, missing: float) -> float:
    """One metric or, unless `index` is −1, an entry of one."""
    metrics = metrics_of(outcome)
    return _entry(metrics[key], index, missing) if key in metrics else missing


@typed(metric, prefer_literal=True)
def _metric_compiled(outcome: Any, key: Any, index: Any, missing: Any) -> Any:
    if not hasattr(key, "literal_value"):
        return None
    if key.literal_value not in (keys := _keys(outcome)):
        return lambda outcome, key, index, missing: missing
    k = keys.index(key.literal_value)
    return lambda outcome, key, index, missing: _entry(outcome[-1]._items[k], index, missing)


@overloaded
def _entry(item: Any, index: int, missing: float) -> float:
    if index < 0:
        return float(1.0 * item)
    return float(1.0 * item[index]) if hasattr(item, "__len__") and index < len(item) else missing


@typed(_entry)
def _entry_compiled(item: Any, index: Any, missing: Any) -> Any:
    from numba import types

    def of_vector(item: Any, index: int, missing: float) -> float:
        if index < 0:
            raise TypeError
        return float(item[index]) if index < len(item) else missing

    if isinstance(item, types.Number | types.Boolean):
        return lambda item, index, missing: 1.0 * item if index < 0 else missing
    return of_vector


@overloaded
def _count(outcome: Any) -> int:
    return len(metrics_of(outcome))


@typed(_count)
def _count_compiled(outcome: Any) -> Any:
    count = len(_keys(outcome))
    return lambda outcome: count


@overloaded
def _has(outcome: Any, key: str) -> int:
    return int(key in metrics_of(outcome))


@typed(_has, prefer_literal=True)
def _has_compiled(outcome: Any, key: Any) -> Any:
    has_key = int(getattr(key, "literal_value", None) in _keys(outcome))
    return (lambda outcome, key: has_key) if hasattr(key, "literal_value") else None


def _keys(outcome: Any) -> Any:
    """From Numba's type of a result."""
    return getattr(outcome[-1], "keys", ()) if hasattr(outcome, "count") else ()


Finish = Callable[[Any], Any]


class Rules(NamedTuple):
    """What a step's result must keep to."""

    states: Variables
    reward_range: tuple[float, float] | None
    duration: str | None
    objective: Objective | None = None


def finisher(states: Packing, rules: Rules) -> Finish:
    """From whatever a step returns to (flat next state, reward, terminated, duration), checked."""
    flatten, example, name = states.flatten, states.example, rules.duration
    lowest, highest = reward_limits(rules.reward_range)

    def timed(outcome: Any) -> float:
        return metric(outcome, name, -1, math.nan)

    duration_of = _one if name is None else timed

    def finish(outcome: Any) -> Any:
        reward, terminated, duration = 1.0 * outcome[1], _ends(outcome), duration_of(outcome)
        if not within(reward, lowest, highest) or not (0 <= duration < math.inf or terminated):
            raise BadOutcomeError
        flat = example if terminated else flatten(outcome[0])
        return flat, float(reward), terminated, duration if 0 <= duration < math.inf else 0.0

    return _rewarded(finish, rules.objective, example) if rules.objective else finish


def _rewarded(finish: Finish, objective: Objective, example: Any) -> Finish:
    with_reward, weights, once = (
        objective.reward,
        tuple(objective.metrics.values()),
        objective.one_step,
    )
    read = reader(list(objective.metrics), 0.0)

    def rewarded(outcome: Any) -> Any:
        (flat, reward, terminated, duration), metrics = finish(outcome), read(outcome)
        reward *= with_reward
        for k in range(len(weights)):
            reward += weights[k] * metrics[k]
        if not math.isfinite(reward):
            raise BadOutcomeError
        return example if once else flat, reward, terminated or once, duration

    return rewarded


def ending_at_minus_infinity(finish: Finish, example: Any) -> Finish:
    """`finish`, but a reward of −∞ is let through. Nothing after it matters, so it terminates."""

    def finish_or_ruin(outcome: Any) -> Any:
        return (example, -math.inf, True, 1.0) if outcome[1] == -math.inf else finish(outcome)

    return finish_or_ruin


def bounds_finisher(actions: Packing) -> Finish:
    """From the result of `action_bounds` to one tuple of floats: the lows, and then the highs."""
    spread = actions.spread

    def finish(bounds: Any) -> Any:
        low, high = bounds
        ends = spread(low) + spread(high)
        for end in ends:
            if math.isnan(end):
                raise BadOutcomeError
        return ends

    return finish


def constraints_finisher(actions: Variables) -> Finish:
    """From the result of `action_constraints` to a packed array."""
    entries = len(actions.columns)

    def finish(constraints: Any) -> Any:
        matrix, low, high = constraints
        return packed(_flattened(matrix), _flattened(low), _flattened(high), entries)

    return finish


def fault_in_constraints(result: Any, actions: Variables) -> str | None:
    """What is wrong with a result of `action_constraints`, if anything."""
    try:
        matrix, low, high = (np.asarray(part, float) for part in result)
    except (TypeError, ValueError):
        return f"returned {shown(result, 200)}. Return (A, low, high), which are numbers or arrays"
    names, matrix = np.array(actions.names), np.atleast_2d(matrix)
    if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
        return (
            f"gave A = {shown(matrix.tolist(), 120)}. Each row needs a finite coefficient for each "
            f"of the action's {len(names)} entries"
        )
    for end in (low, high):
        if end.shape not in ((), (1,), (len(matrix),)) or np.isnan(end).any():
            return (
                f"gave the limit {shown(end.tolist())} for {len(matrix)} rows of A. Give one "
                "number or one for each row, and ±np.inf for none"
            )
    for name, column, coefficients in zip(names, actions.columns, matrix.T, strict=True):
        if len(rows := np.flatnonzero(coefficients)) > 1:
            return (
                f"has {name} in both row {rows[0]} and row {rows[1]} of A. Rows may share no "
                "entry: put a limit on one entry in action_bounds, and any other in feasible"
            )
        if len(rows) and not column.is_numeric:
            return f"gives a coefficient to {name}, which is a label. Test that in feasible"
    return None


@overloaded
def _flattened(numbers: Any) -> Any:
    return np.ravel(np.asarray(numbers, float))


@typed(_flattened)
def _flattened_compiled(numbers: Any) -> Any:
    from numba import types

    from edp_gym.runtime.compiler.arrays import generated

    def listed(numbers: Any) -> Any:
        flat = np.zeros(0)
        for item in numbers:
            flat = np.concatenate((flat, _flattened(item)))
        return flat

    if isinstance(numbers, types.Array):
        return lambda numbers: numbers.astype(np.float64).ravel()
    if isinstance(numbers, types.BaseTuple):
        parts = "".join(f"flattened(numbers[{k}]), " for k in range(len(numbers)))
        lines = [f"return np.concatenate(({parts}))"]
        return generated("joined", "numbers", lines, flattened=_flattened)
    return listed if isinstance(numbers, types.List) else lambda numbers: np.full(1, 1.0 * numbers)


def finite(reward: Any) -> tuple[float]:
    if not math.isfinite(1.0 * reward):
        raise BadOutcomeError
    return (float(1.0 * reward),)


@overloaded
def _ends(outcome: Any) -> bool:
    count = len(outcome)
    if count == 2 or (count := count - isinstance(outcome[-1], Mapping)) == 2:
        return False
    if count != 3 or not is_flag(outcome[2]):
        raise BadOutcomeError
    return bool(outcome[2])


@typed(_ends)
def _ends_compiled(outcome: Any) -> Any:
    def flagged(outcome: Any) -> bool:
        if not is_flag(outcome[2]):
            raise BadOutcomeError
        return bool(outcome[2])

    def listed(outcome: Any) -> bool:
        if len(outcome) > 3 or (len(outcome) == 3 and not is_flag(outcome[2])):
            raise BadOutcomeError
        return len(outcome) == 3 and bool(outcome[2])

    if not hasattr(outcome, "count"):
        return listed
    count = len(outcome) - (len(outcome) > 2 and hasattr(outcome[-1], "keys"))
    return {2: lambda outcome: False, 3: flagged}.get(count)


def _one(outcome: Any) -> float:
    return 1.0


def fault_in(outcome: Any, rules: Rules, where: str) -> ModelError:
    """The error for a result that `finish` refused. `where` names the state and the action."""
    listed = isinstance(outcome, tuple | list) and len(outcome) > 1
    count = len(outcome) - isinstance(outcome[-1], Mapping) if listed else 0
    if count not in (2, 3) or (count == 3 and isinstance(outcome[2], Mapping)):
        return ModelError(
            "step must return (next_state, reward), then terminated if it has that, and then a "
            f"dict of its metrics, if any. From {where} it returned {shown(outcome, 200)}."
        )
    if count == 3 and not is_flag(outcome[2]):
        metric = ', or give a metric in a dict, as {"hours": 2.5}'
        return ModelError(f"From {where}, step returned {not_a_flag(shown(outcome[2]))}{metric}.")
    return (
        _fault_in_reward(outcome[1], rules.reward_range, where)
        or _fault_in_duration(metrics_of(outcome), rules.duration, where)
        or _fault_in_metrics(metrics_of(outcome), rules.objective, where)
        or _fault_in_state(outcome[0], rules.states, where)
        or ModelError(
            f"From {where}, step returned {shown(tuple(outcome), 200)}. Return the next state in "
            f"the order {', '.join(rules.states.names)}, and terminated as a boolean."
        )
    )


def _fault_in_reward(reward: Any, declared: Any, where: str) -> ModelError | None:
    if isinstance(reward, numbers.Real) and reward == -math.inf and not declared:
        return MinusInfinityError(
            f"The reward would be -inf, from {where}. Only exact solvers can allow for that. "
            "Rule the action out with feasible, or make the reward finite."
        )
    if not is_number(reward) or not math.isfinite(reward):
        cure = " Add up its entries, with sum." * isinstance(reward, np.ndarray)
        return ModelError(
            f"The reward would be {written(reward)}, from {where}. It must be a finite "
            f"number.{cure}"
        )
    low, high = reward_limits(declared)
    if low <= float(reward) <= high:
        return None
    return ModelError(
        f"The reward would be {written(reward)}, outside reward_range={declared}, from {where}. "
        "Widen the range."
    )


def _fault_in_duration(metrics: Any, name: str | None, where: str) -> ModelError | None:
    if name is None:
        return None
    if metrics and name not in metrics:
        return unknown(f"metric in duration, from {where}:", name, list(map(str, metrics)))
    if name not in metrics:
        return ModelError(
            f"duration={name!r} names one of the step's metrics, but from {where} it gave "
            f"none. End its result with a dict, as {{{name!r}: 2.5}}."
        )
    if is_number(value := metrics[name]) and 0 <= value < math.inf:
        return None
    return ModelError(
        f"The duration {name!r} would be {written(value)}, from {where}. It must be a finite "
        "number, and at least 0."
    )


def _fault_in_metrics(metrics: Any, objective: Objective | None, where: str) -> ModelError | None:
    numbers = numeric(metrics)
    for name in objective.metrics if objective else ():
        if not math.isfinite(numbers.get(name, math.nan if name in metrics else 0)):
            return not_a_metric(name, metrics.get(name, numbers.get(name)), f"from {where}")
    return None


def _fault_in_state(following: Any, states: Variables, where: str) -> ModelError | None:
    try:
        pairs = states.match(following)
    except ModelError as error:
        return ModelError(f"From {where}, the next {error}")
    for column, value in pairs:
        if why := column.fault(value):
            cure = "Widen it, or clip it." if why.startswith("outside") else "Correct step."
            cure = "List it, or correct step." if column.values else cure
            return ModelError(
                f"{column.name} would be {written(value)}, {why}, from {where}. {cure}"
            )
    return None
