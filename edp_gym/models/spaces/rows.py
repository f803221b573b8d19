"""Gymnasium spaces as rows of numbers: one row for a point, one column for each number in it."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from edp_gym.aliases import Floats, NDArray, Space
from edp_gym.errors import ModelError, shown
from edp_gym.models.spaces.variables import Variables, variables_of

_LEAVES = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Box)
_SUPPORTED = (
    "Use Gymnasium's Discrete, MultiDiscrete, MultiBinary or Box, or a Tuple or Dict of them."
)


def _parts(space: Space) -> list[tuple[Any, Space]]:
    """The (key, subspace) pairs of a Tuple or Dict; none for the other supported spaces."""
    if isinstance(space, spaces.Dict):
        _require_supported_keys(space)
        return [(key, part) for key, part in space.spaces.items() if not _is_text(part)]
    if isinstance(space, spaces.Tuple):
        return list(enumerate(space.spaces))
    if isinstance(space, _LEAVES):
        return []
    raise ModelError(f"The space {shown(space)} is not supported. {_SUPPORTED}")


def _is_text(space: Space) -> bool:
    return space.dtype is not None and space.dtype.kind == "U"


def _require_supported_keys(space: spaces.Dict) -> None:
    kinds = (*_LEAVES, spaces.Dict, spaces.Tuple)
    kept = [key for key, part in space.spaces.items() if isinstance(part, kinds)]
    for key, part in space.spaces.items():
        if key not in kept and not (kept and _is_text(part)):
            raise ModelError(
                f"The key {key!r} has a {type(part).__name__}, which is not supported. If it "
                "never changes, drop it: gymnasium.wrappers.FilterObservation(env, "
                f"{kept}). Otherwise give it as a number."
            )


def text_fields(space: Space, route: tuple[Any, ...] = ()) -> list[tuple[Any, ...]]:
    """The keys that lead to each text in a Dict. Rows leave those out."""
    parts = space.spaces.items() if isinstance(space, spaces.Dict) else ()
    routes = [(*route, key) for key, part in parts if _is_text(part)]
    return routes + [
        text for key, part in _parts(space) for text in text_fields(part, (*route, key))
    ]


def _leaves(space: Space) -> list[Any]:
    return [leaf for _, part in _parts(space) for leaf in _leaves(part)] or [space]


def width(space: Space) -> int:
    return sum(math.prod(leaf.shape) for leaf in _leaves(space))


def whole_columns(space: Space) -> NDArray:
    """Which columns take only whole values."""
    if variables := variables_of(space):
        return np.asarray(variables.strides > 0)
    leaves = _leaves(space)
    return np.concatenate([np.full(width(leaf), leaf.dtype.kind in "iub") for leaf in leaves])


def box_columns(space: Space) -> NDArray:
    """Which columns are of a Box, whose whole numbers are quantities rather than categories."""
    leaves = _leaves(space)
    return np.concatenate([np.full(width(leaf), isinstance(leaf, spaces.Box)) for leaf in leaves])


def is_discrete(space: Space) -> bool:
    if variables := variables_of(space):
        return variables.finite
    return all(leaf.dtype.kind in "iub" for leaf in _leaves(space))


def limits(space: Space) -> tuple[Floats, Floats]:
    """The lowest and highest value of each column, infinite where there is no limit."""
    if variables := variables_of(space):
        return variables.low.copy(), variables.high.copy()
    if isinstance(space, spaces.Discrete):
        return np.array([space.start], float), np.array([space.start + space.n - 1], float)
    pairs = []
    for leaf in _leaves(space):
        low: Any
        high: Any
        if isinstance(leaf, spaces.Box):
            # Some envs write "no limit" as the largest float32.
            low = np.where(leaf.bounded_below & (leaf.low.astype(float) > -1e30), leaf.low, -np.inf)
            high = np.where(
                leaf.bounded_above & (leaf.high.astype(float) < 1e30), leaf.high, np.inf
            )
        elif isinstance(leaf, spaces.MultiBinary):
            low, high = np.zeros(leaf.shape), np.ones(leaf.shape)
        else:
            low = np.asarray(leaf.start, dtype=float)
            high = low + (leaf.n if isinstance(leaf, spaces.Discrete) else leaf.nvec) - 1
        pairs.append(np.array([np.ravel(low), np.ravel(high)], dtype=float))
    lows, highs = np.concatenate(pairs, axis=1)
    return lows, highs


def n_points(space: Space) -> float:
    """The size of a space, which may be infinite."""
    low, high = limits(space)
    return math.prod((high - low + 1).tolist()) if is_discrete(space) else math.inf


def key_function(space: Space) -> Callable[[Any], tuple[Any, ...]]:
    """A fast function from one point to its row, as a tuple that can key a dict."""
    if (variables := variables_of(space)) and variables.listed:
        return functools.partial(_key_of_values, space)
    if parts := [(key, key_function(part)) for key, part in _parts(space)]:
        return functools.partial(_key_of_parts, parts)
    return _key_of_number if isinstance(space, spaces.Discrete) else _key_of_array


def _key_of_values(space: Space, point: Any) -> tuple[Any, ...]:
    [row] = to_rows(space, point)[0].tolist()
    return tuple(row)


def _key_of_parts(parts: list[Any], point: Any) -> tuple[Any, ...]:
    return sum((row_of(point[key]) for key, row_of in parts), ())


def _key_of_number(point: Any) -> tuple[Any, ...]:
    return (point if type(point) is int else np.asarray(point).item(),)


def _key_of_array(point: Any) -> tuple[Any, ...]:
    return tuple(np.asarray(point).ravel().tolist())


def to_rows(space: Space, points: Any, from_env: bool = True) -> tuple[NDArray, bool]:
    """The rows of one point or of a batch, and whether it was a batch.

    A `Problem`'s values will do for points. `from_env` is as for `Variables.rows`.
    """
    if variables := variables_of(space):
        points = variables.flat(points)
    try:
        if variables and space.shape == (1,) and np.ndim(points) == 1 < np.size(points):
            points = np.reshape(points, (-1, 1))  # a batch of one variable's values
        if not variables or not variables.listed:
            return _to_rows(space, points)
        table = np.array(points, object)
        many = len(variables.columns) == table.ndim == 1 < table.size
        table, batched = (table[:, None], True) if many else _as_table(space, table)
        return variables.rows(table, from_env), batched
    except ModelError:
        raise
    except (TypeError, ValueError, LookupError):
        form = f"({', '.join(variables.names)})" if variables else shown(space, 120)
        raise ModelError(
            f"{shown(points, 200)} is neither a point of {form} nor a batch of such points. Note "
            "that env.reset() returns the pair (observation, info)."
        ) from None


def _as_table(space: Space, array: NDArray) -> tuple[NDArray, bool]:
    shape = space.shape or ()
    if array.shape == shape or (array.ndim == 0 and shape == (1,)):
        return array.reshape(1, -1), False
    if array.shape[1:] != shape:
        raise ValueError
    return array.reshape(len(array), width(space)), True


def _to_rows(space: Space, points: Any) -> tuple[NDArray, bool]:
    parts = _parts(space)
    if not parts:
        if (array := np.asarray(points)).dtype.kind not in "iubf":
            raise TypeError
        return _as_table(space, array)
    if not isinstance(points, tuple | Mapping):
        each = [_as_single(space, point) for point in points]
        if all(row is not None for row in each):
            return np.concatenate([row for row in each if row is not None]), True
    if len(points) not in (len(parts), len(space)):  # type: ignore[arg-type]
        raise ValueError
    rows, batched = zip(*(_to_rows(part, points[key]) for key, part in parts), strict=True)
    return np.concatenate(rows, axis=1), any(batched)


def _as_single(space: Space, point: Any) -> NDArray | None:
    try:
        rows, batched = _to_rows(space, point)
    except (TypeError, ValueError, LookupError):
        return None
    return None if batched else rows


def from_rows(space: Space, rows: NDArray) -> Any:
    """One point from a row, or a batch from a matrix of rows, laid out as in vector envs."""
    if (variables := variables_of(space)) and variables.listed:
        rows = variables.points(rows)
    parts = _parts(space)
    if not parts:
        return rows.reshape(rows.shape[:-1] + (space.shape or ())).astype(space.dtype)[()]
    pieces = np.split(rows, np.cumsum([width(part) for _, part in parts])[:-1], axis=-1)
    points = {key: from_rows(part, piece) for (key, part), piece in zip(parts, pieces, strict=True)}
    return points if isinstance(space, spaces.Dict) else tuple(points.values())


def as_values(space: Space, rows: NDArray) -> Any:
    """As `from_rows`, but with a `Problem`'s own labels, listed values and arrays."""
    variables = variables_of(space)
    return (
        variables.values(rows) if variables and not variables.is_plain else from_rows(space, rows)
    )


def to_json(space: Space, named: bool = True) -> dict[str, Any]:
    """A description from which `from_json` rebuilds the space."""
    if named and (variables := variables_of(space)):
        return to_json(space, named=False) | {"variables": variables.to_json()}
    if parts := _parts(space):
        kind = "Dict" if isinstance(space, spaces.Dict) else "Tuple"
        return {"kind": kind, "parts": [[key, to_json(part)] for key, part in parts]}
    low, high = limits(space)
    return {
        "kind": next(leaf.__name__ for leaf in _LEAVES if isinstance(space, leaf)),
        "shape": [int(size) for size in space.shape or ()],
        "dtype": str(space.dtype),
        "low": low.tolist(),
        "high": high.tolist(),
    }


def from_json(saved: dict[str, Any]) -> Space:
    if "variables" in saved:
        return Variables.from_json(saved["variables"]).space()
    kind = saved["kind"]
    if kind == "Dict":
        return spaces.Dict([(key, from_json(part)) for key, part in saved["parts"]])
    if kind == "Tuple":
        return spaces.Tuple([from_json(part) for _, part in saved["parts"]])
    low, high = (np.reshape(saved[end], saved["shape"]) for end in ("low", "high"))
    dtype = np.dtype(saved["dtype"]).type
    if kind == "MultiBinary":
        return spaces.MultiBinary(saved["shape"])
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(high - low + 1, start=low, dtype=dtype)
    if kind == "Discrete":
        space = spaces.Discrete(int(high - low + 1), start=int(low))
        space.dtype = np.dtype(dtype)
        return space
    if np.isfinite([low, high]).all() or np.dtype(dtype).kind == "f":
        return spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)
    return spaces.Box(low, high, dtype=dtype)


def column_names(space: Space, word: str) -> list[str]:
    """The user's names if there are any, and otherwise a Dict's keys, or `word` with a number."""
    if variables := variables_of(space):
        return variables.names
    if isinstance(space, spaces.Dict):
        return [name for key, part in _parts(space) for name in column_names(part, str(key))]
    return [word] if width(space) == 1 else [f"{word}[{k}]" for k in range(width(space))]


def describe(space: Space, row: NDArray, word: str) -> str:
    """A point as messages give it. `word` is for a space that has no names."""
    if variables := variables_of(space):
        return variables.describe(row)
    return (
        f"{word} {shown(np.asarray(row, int if is_discrete(space) else float).squeeze().tolist())}"
    )
