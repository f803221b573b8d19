"""Maps between the points of a space, the indices that arrays use, and users' labels."""

import copy
import functools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints, NDArray, Space
from edp_gym.errors import ModelError, TooManyStatesError, excerpt, shown, unknown, warn
from edp_gym.models import spaces
from edp_gym.models.spaces.domains import written
from edp_gym.models.spaces.variables import variables_of

# The labels of a table's states and actions, where a user gives or is given them. Text is a label,
# and an integer is always an index, as an env's observations are.


def is_text(given: Any) -> bool:
    """Whether this is a string, or a batch of them."""
    if isinstance(given, str):
        return True
    is_batch = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    return is_batch and len(given) > 0 and isinstance(next(iter(given)), str)


class Labels:
    """The labels of the states, or of the actions, as `kind` says.

    Attributes:
        are_misleading: whether some are integers that differ from their indices.
    """

    def __init__(self, texts: list[str], kind: str) -> None:
        self.texts, self._kind = np.array(texts, object), kind
        self._indices = {text: k for k, text in enumerate(texts)}
        self.are_misleading = any(
            re.fullmatch(r"-?\d+", text) and int(text) != k for k, text in enumerate(texts)
        )
        self._warnings: dict[str, str] = {}

    def indices(self, given: Any, call: str) -> Any:
        """The index of a label, or of each in a batch. Anything else is returned as it is.

        Args:
            call: how the user asked, with braces in place of `given`.
        """
        if not is_text(given):
            self.warn_of_index(call, str(given) if str(given) in self._indices else self.texts[0])
            return given
        for text in (texts := [given] if isinstance(given, str) else list(given)):
            if text not in self._indices:
                raise unknown(self._kind, text, self._indices)
        indices = np.array([self._indices[text] for text in texts])
        return int(indices[0]) if isinstance(given, str) else indices

    def warn_of_index(self, call: str, label: str) -> None:
        """If the labels are misleading. Each call keeps one wording, so a loop is warned once."""
        if self.are_misleading:
            by_label = call.format(f'"{label}"')
            message = (
                f"An integer is an index from 0, and not a label, though the {self._kind}s are "
                f"labelled {shown(self.texts.tolist(), 60)}. To go by label, use text: {by_label}."
            )
            warn(self._warnings.setdefault(call, message))


class Numbering:
    """Numbers a finite space in row-major order, from 0. `labels` names each index."""

    has_floats = False  # whether its points are those few of a continuous space that occur
    _labelled: Labels | None = None

    def __init__(self, space: Space | int, labels: Sequence[str] | None = None) -> None:
        if isinstance(space, int):
            validation.require_memory(8.0 * space, f"Numbering {space:,.15g} points", "Use fewer.")
        self.space: Space = Discrete(space) if isinstance(space, int) else space
        self.low, self.high = spaces.limits(self.space)
        self.labels = None if labels is None else [str(label) for label in labels]
        self._indices: dict[tuple[Any, ...], int] = {}
        self._points: dict[int, Any] = {}
        self.key = spaces.key_function(self.space)
        variables = variables_of(self.space)
        self._flat = variables.flat if variables else _unchanged
        self._plain = range(0)
        self.size = self._lay_out()
        if self.labels and not len(self.labels) == len(set(self.labels)) == self.size:
            raise ModelError(
                f"Give {self.size} labels, all different; got {shown(self.labels, 200)}."
            )

    @staticmethod
    def of_labels(labels: Sequence[str]) -> "Numbering":
        """In order of appearance, or integers by size, so that 0, 1, ... are indices."""
        distinct = list(dict.fromkeys(labels))
        if all(re.fullmatch(r"-?\d{1,18}", label) for label in distinct):
            distinct.sort(key=int)
        return Numbering(len(distinct), distinct)

    def of(self, labels: Sequence[str]) -> Ints:
        """The index of each label."""
        indices = {label: k for k, label in enumerate(self.labels or ())}
        return np.array([indices[label] for label in labels], dtype=np.int64)

    def labelled(self, kind: str) -> Labels | None:
        """Its labels, if it has any, as those of a "state" or an "action"."""
        if self.labels and self._labelled is None:
            self._labelled = Labels(self.labels, kind)
        return self._labelled

    def _lay_out(self) -> int:
        if (size := spaces.n_points(self.space)) > 2**53:
            raise ModelError(
                f"The space {shown(self.space, 120)} is too large to enumerate, or is not discrete."
            )
        self.shape = tuple(int(n) for n in self.high - self.low + 1)
        if isinstance(self.space, Discrete) and not getattr(variables_of(self.space), "listed", 0):
            self._plain = range(int(self.space.start), int(self.space.start) + int(size))
        return int(size)

    def indices(self, rows: NDArray) -> Ints:
        """The index of each row."""
        self._require_inside(rows)
        digits = (rows - self.low).astype(np.int64)
        return np.asarray(np.ravel_multi_index(tuple(digits.T), self.shape), dtype=np.int64)

    def rows(self, indices: NDArray | int) -> NDArray:
        return np.asarray(self._digits(indices) + self.low)

    def _digits(self, indices: NDArray | int) -> NDArray:
        # NumPy 2.4 unravels a column of over 8,192 indices wrongly, so it is given them flat.
        digits = np.stack(np.unravel_index(np.ravel(indices), self.shape), axis=-1)
        return digits.reshape(*np.shape(indices), len(self.shape))

    @functools.cached_property
    def all_rows(self) -> Floats:
        return self.rows(np.arange(self.size)).astype(float)

    def index(self, point: Any) -> int:
        """The index of one point, cached for speed."""
        if type(point) is int and point in self._plain:
            return point - self._plain.start
        try:
            key = self.key(self._flat(point))
        except ModelError:
            raise
        except (TypeError, ValueError, LookupError):
            raise ModelError(
                f"{shown(point, 200)} is not a point of {shown(self.space, 120)}."
            ) from None
        return self._index_of_key(key)

    def index_of_row(self, row: NDArray) -> int:
        """As `indices` for one row, but cached."""
        return self._index_of_key(tuple(row.tolist()))

    def _index_of_key(self, key: tuple[Any, ...]) -> int:
        index = self._indices.get(key)
        if index is None:
            index = self._indices[key] = self._first_index(key)
        return index

    def index_each(self, points: Sequence[Any]) -> Ints:
        if self._plain and set(map(type, points)) <= {int, np.int64}:
            indices = np.array(points, dtype=np.int64) - self._plain.start
            if ((indices >= 0) & (indices < self.size)).all():
                return indices
        return np.array([self.index(point) for point in points], dtype=np.int64)

    def _first_index(self, key: tuple[Any, ...]) -> int:
        return int(self.indices(np.array([key]))[0])

    def point(self, index: int) -> Any:
        """The point with this index. An env may keep it and change it."""
        if self._plain:
            return self._plain[index]
        point = self._points.get(index)
        if point is None:
            point = spaces.from_rows(self.space, self.rows(index))
            self._points[index] = point = int(point) if isinstance(self.space, Discrete) else point
        if type(point) is int:
            return point
        return point.copy() if isinstance(point, np.ndarray) else copy.deepcopy(point)

    def name(self, index: int) -> str:
        """How messages refer to an index."""
        if self.labels:
            return repr(self.labels[index])
        entries, variables = self.rows(int(index)), variables_of(self.space)
        if variables and len(entries) > 1:
            return f"({excerpt(variables.describe(entries), 200)})"
        row = [written(variables.columns[0].value(x) if variables else x) for x in entries]
        return row[0] if len(row) == 1 else f"({excerpt(', '.join(row), 100)})"

    def _require_inside(self, rows: NDArray) -> None:
        if rows.dtype.kind not in "iubf" or rows.shape[1] != len(self.low):
            raise ModelError(
                f"{shown(rows[0].tolist())} is not a point of {shown(self.space, 120)}."
            )
        inside = ((rows >= self.low) & (rows <= self.high) & (rows % 1 == 0)).all(axis=1)
        if not inside.all():
            if variables := variables_of(self.space):
                variables.checked(rows[~inside][0], "what was given")
            raise ModelError(
                f"{shown(rows[~inside][0].squeeze().tolist())} is outside {shown(self.space, 120)}."
            )

    def to_json(self) -> dict[str, Any]:
        return {"space": spaces.to_json(self.space), "labels": self.labels}


class Selection(Numbering):
    """Some of the points of a space, numbered from 0. `places` are their indices among all."""

    def __init__(self, every: Numbering, places: Ints) -> None:
        super().__init__(every.space)
        self.places, self.size = places, len(places)

    def indices(self, rows: NDArray) -> Ints:
        """A row that is not selected gets −1."""
        wanted = super().indices(rows)
        places = np.searchsorted(self.places, wanted).clip(max=self.size - 1)
        return np.where(self.places[places] == wanted, places, -1)

    def rows(self, indices: NDArray | int) -> NDArray:
        return super().rows(self.places[indices])


def _unchanged(point: Any) -> Any:
    return point


class OpenNumbering(Numbering):
    """Numbers up to `capacity` points of a huge or continuous space, in the order they are met.

    Floats that differ only by rounding errors are one point.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self.size, self.has_floats = capacity, not spaces.is_discrete(space)
        super().__init__(space)
        self._met: list[tuple[Any, ...]] = []

    def _lay_out(self) -> int:
        return self.size

    def _keys(self, rows: NDArray) -> list[tuple[Any, ...]]:
        if not self.has_floats:
            self._require_inside(rows)
        elif rows.shape[1] != len(self.low) or not np.isfinite(rows).all():
            raise ModelError(
                f"{shown(rows.tolist(), 200)} is not a finite point of {shown(self.space, 120)}."
            )
        rows = rows.astype(float).round(9).astype(np.float32) if self.has_floats else rows
        return list(map(tuple, rows.tolist()))

    def _first_index(self, key: tuple[Any, ...]) -> int:
        [rounded] = self._keys(np.array([key]))
        if rounded not in self._indices:
            if len(self._met) == self.size:
                raise too_many_states(self.size)
            self._indices[rounded] = len(self._met)
            self._met.append(tuple(map(float if self.has_floats else int, key)))
        return self._indices[rounded]

    def meet(self, keys: Sequence[Sequence[float]]) -> None:
        """Start over with these points, in this order."""
        self._met, self._points = [tuple(key) for key in keys], {}
        rounded = self._keys(np.reshape(keys, (len(keys), len(self.low))))
        self._indices = {key: index for index, key in enumerate(rounded)}

    def closed(self) -> "OpenNumbering":
        """A copy with no room for further points."""
        full = OpenNumbering(self.space, len(self._met))
        full.meet(self._met)
        return full

    def indices(self, rows: NDArray) -> Ints:
        """The index of each row, or −1 for one never met."""
        return np.array([self._indices.get(key, -1) for key in self._keys(rows)], np.int64)

    def rows(self, indices: NDArray | int) -> NDArray:
        kind = float if self.has_floats else np.int64
        rows = np.array([self._met[index] for index in np.ravel(indices)], dtype=kind)
        return rows.reshape((*np.shape(indices), len(self.low)))

    def to_json(self) -> dict[str, Any]:
        return {"space": spaces.to_json(self.space), "size": self.size, "met": self._met}


def nearest_row(rows: NDArray, row: NDArray) -> int:
    """The place of the nearest of `rows`, with each column in units of its range."""
    spans = np.ptp(rows, axis=0)
    return int(np.square((rows - row) / np.where(spans > 0, spans, 1)).sum(axis=1).argmin())


def too_many_states(cap: int) -> ModelError:
    return TooManyStatesError(
        f"The env has more than max_states={cap:,} reachable states. Raise the cap with "
        "as_model(env, max_states=...), leave counters and clocks out of the observation, or "
        "write the dynamics as a Simulator, which has no cap."
    )


def nearest_feasible(feasible: Bools, actions: Any) -> Ints:
    """Each action if its row of `feasible` allows it, or else the allowed index nearest to it."""
    distance = np.abs(np.arange(feasible.shape[-1]) - np.asarray(actions)[..., None])
    return np.asarray(np.where(feasible, distance, feasible.shape[-1]).argmin(axis=-1))


def distinct_names(
    states: Space, actions: Space, others: Sequence[str]
) -> tuple[list[str], list[str]]:
    """A name that would stand twice, beside these other columns, says what it belongs to."""
    column_names = spaces.column_names(states, "state"), spaces.column_names(actions, "action")
    everything = [*column_names[0], *column_names[1], *others]
    first, second = (
        [f"{word}.{name}" if everything.count(name) > 1 else name for name in names]
        for word, names in zip(("state", "action"), column_names, strict=True)
    )
    return first, second


def named_columns(
    names: list[str], space: Space, numbering: Numbering | None, rows: NDArray
) -> dict[str, Any]:
    """The labels of a `numbering` stand in for their numbers."""
    if numbering and numbering.labels:
        return {names[0]: np.array(numbering.labels, object)[numbering.indices(rows)]}
    if variables := variables_of(space):
        return {name: variables.column(k, rows[:, k]) for k, name in enumerate(names)}
    kinds = [np.int64 if whole else float for whole in spaces.whole_columns(space)]
    return {
        name: column.astype(kind) for name, column, kind in zip(names, rows.T, kinds, strict=True)
    }
