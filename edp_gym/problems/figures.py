"""Reads a step's own figures from its result, for Python and compiled code alike."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from edp_gym.compiler.libraries import overloaded
from edp_gym.compiler.records import typed
from edp_gym.simulation.figures import key_and_index


def figures_of(outcome: Any) -> Mapping[Any, Any]:
    return outcome[-1] if len(outcome) > 2 and isinstance(outcome[-1], Mapping) else {}


def reader(names: Iterable[str], missing: float, keys: Iterable[str] = ()) -> Callable[[Any], Any]:
    """From a result to a tuple of these figures, and then the number of its keys beyond `keys`.

    Numba builds a tuple only from an expression that lists its items, so that is written out.
    """
    items = [f"figure(x, {key!r}, {k}, missing)" for key, k in map(key_and_index, names)]
    others = " - ".join(["1.0 * _count(x)", *(f"_has(x, {key!r})" for key in keys)])
    scope = {"__name__": __name__, "missing": missing}
    scope |= {function.__name__: function for function in (figure, _count, _has)}
    return eval(f"lambda x: ({', '.join([*items, others])},)", scope)  # type: ignore[no-any-return]


@overloaded
def figure(outcome: Any, key: Any, index: int, missing: float) -> float:
    """One figure or, unless `index` is −1, an entry of one."""
    figures = figures_of(outcome)
    return _entry(figures[key], index, missing) if key in figures else missing


@typed(figure, prefer_literal=True)
def _figure_compiled(outcome: Any, key: Any, index: Any, missing: Any) -> Any:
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
    return len(figures_of(outcome))


@typed(_count)
def _count_compiled(outcome: Any) -> Any:
    count = len(_keys(outcome))
    return lambda outcome: count


@overloaded
def _has(outcome: Any, key: str) -> int:
    return int(key in figures_of(outcome))


@typed(_has, prefer_literal=True)
def _has_compiled(outcome: Any, key: Any) -> Any:
    found = int(getattr(key, "literal_value", None) in _keys(outcome))
    return (lambda outcome, key: found) if hasattr(key, "literal_value") else None


def _keys(outcome: Any) -> Any:
    """From Numba's type of a result."""
    return getattr(outcome[-1], "keys", ()) if hasattr(outcome, "count") else ()
