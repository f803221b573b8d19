"""The `rng` of a batched step: each draw gives every lane a child for each of its outcomes."""

import functools
import inspect
import operator
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats, NDArray
from edp_gym.runtime.batching import arrays, scalars
from edp_gym.runtime.batching.arrays import with_operators
from edp_gym.runtime.batching.lanes import LaneArray, Lanes, NotBatchableError
from edp_gym.runtime.batching.scalars import Deferring, Function, Scalar, cast, plain, select
from edp_gym.runtime.rng.distributions import BELOW, Distribution
from edp_gym.runtime.rng.enumerating import (
    MAX_LOGGED_DRAWS,
    ROUNDING,
    EnumeratingRng,
    forget,
    logged_draws,
    search_summary,
    workspace,
)
from edp_gym.runtime.rng.generator import StepGenerator
from edp_gym.runtime.rng.methods import RngMethods

# The methods that give one integer for each entry of their parameters.
COUNTS = "poisson", "binomial", "geometric", "negative_binomial", "integers", "hypergeometric"


class CallOutcomes(NamedTuple):
    """A call's results, along the first axis of `values`, and their probabilities.

    Attributes:
        kind: the class of one result.
        slots: how many uniforms the call takes when it is sampled.
        draws: as `logged_draws` gives them.
        cut: whether a tail was cut.
    """

    values: NDArray
    weights: Floats
    kind: type
    slots: int
    draws: list[tuple[int, Distribution]] | None
    cut: bool


class SingleCalls:
    """Keeps the workspace of its searches, which is slow to make."""

    def __init__(self) -> None:
        self._rng = EnumeratingRng(*workspace())
        self._generator = StepGenerator(self._rng)

    def outcomes(
        self, name: str, given: Any, named: dict[str, Any], each_path: Callable[[], object]
    ) -> CallOutcomes:
        rng, draw = self._rng, getattr(self._generator, name)
        values, weights, going = list[Any](), list[float](), True
        forget(rng)
        while going:
            each_path()
            values.append(draw(*given, **named))
            weights.append(rng.weight())
            slots, cut, masses = search_summary(rng)
            if name in COUNTS and masses is not None:  # the rest follow from the first
                table = values[0] + np.arange(len(masses))
                return CallOutcomes(table, masses, type(values[0]), slots, logged_draws(rng), cut)
            going = rng.advance()
        arrays_of_outcomes = np.array(values), np.array(weights)
        return CallOutcomes(*arrays_of_outcomes, type(values[0]), slots, logged_draws(rng), cut)


_INDEX = frozenset({int})
_BELOW_IF_RISING = {operator.lt: True, operator.le: True, operator.gt: False, operator.ge: False}


class DrawLog:
    """What all the runs of one step have drawn.

    Attributes:
        draws: the distinct (slot, distribution), or None if they are too many.
        cut: whether any distribution's tail was cut.
    """

    def __init__(self) -> None:
        self.draws: set[tuple[int, Distribution]] | None = set()
        self.cut, self._calls, self._known = False, SingleCalls(), dict[bytes, CallOutcomes]()

    def note(self, draws: Any) -> None:
        if self.draws is not None and draws is not None:
            self.draws.update(draws)
        if draws is None or len(self.draws or ()) >= MAX_LOGGED_DRAWS:
            self.draws = None

    def outcomes(self, lanes: Lanes, name: str, given: Any, named: Any) -> CallOutcomes:
        """Those of one call, with plain arguments."""
        lanes.work.add(0, 2)
        if (key := pickle.dumps((name, given, named))) not in self._known:
            self._known[key] = self._calls.outcomes(
                name, given, named, lambda: lanes.work.add(0, 20)
            )
            self.cut |= self._known[key].cut
        return self._known[key]


class BatchedRng:
    """The outcomes of a call are found by enumerating it alone, so they are `StepGenerator`'s."""

    def __init__(self, lanes: Lanes, log: DrawLog) -> None:
        self.lanes, self.log, self._slot = lanes, log, 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("shuffle", "bit_generator"):
            raise NotBatchableError
        return functools.partial(self._of_counts if name in COUNTS else self._any, name)

    def next_slot(self) -> int:
        self._slot += 1
        return self._slot - 1

    def random(self, size: Any = None) -> Any:
        return self.uniform(0.0, 1.0, size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        def one(low: Any, high: Any) -> Any:
            if not 0 <= high - low < np.inf:
                raise NotBatchableError
            return Uniform(_Span(self), cast(float, low), cast(float, high - low))

        return _entry_by_entry(one, (low, high), size)

    def _of_counts(self, name: str, *given: Any, **named: Any) -> Any:
        parameters = _parameters(name)
        size = named.pop("size", given[len(parameters)] if len(given) > len(parameters) else None)
        if len(given) > len(parameters) + 1:
            raise NotBatchableError
        options = dict(zip(parameters, given, strict=False)) | named
        words = [word for word in parameters if options.get(word) is not None]
        others = {word: x for word, x in options.items() if word not in parameters}

        def one(*numbers: Any) -> Any:
            return self._any(name, *numbers, **others)

        if words != parameters[: len(words)]:
            raise NotBatchableError
        return _entry_by_entry(one, [options[word] for word in words], size)

    def choice(self, a: Any, *given: Any, **named: Any) -> Any:
        p = named.get("p")
        if given or named.keys() != {"p"} or not _varies(p):
            return self._any("choice", a, *given, **named)
        options: Any = np.asarray(plain(a)) if np.ndim(plain(a)) else operator.index(a)
        weights = list(arrays.as_array(p, float))
        ends = [weights[0]]
        for weight in weights[1:]:
            ends.append(ends[-1] + weight)
        valid = abs(ends[-1] - 1) <= 1e-8 and all(weight >= 0 for weight in weights)
        if not valid or len(weights) != (len(options) if np.ndim(options) else options):
            raise NotBatchableError
        index = self._between([end / ends[-1] for end in ends[:-1]])
        return arrays.constant(options)[index] if np.ndim(options) else index

    def _between(self, thresholds: list[Any]) -> Scalar:
        """How many of some rising thresholds are below a new uniform."""
        lanes, slot = self.lanes, self.next_slot()
        columns = [lanes.entries_of(x) for x in (0.0, *thresholds, 1.0)]
        edges, born = np.stack(columns, axis=1), lanes.generation
        masses = np.diff(edges, axis=1)
        possible = masses > ROUNDING * edges[:, 1:]
        self.note_thresholds(slot, edges[:, 1:-1])
        counts, indices = possible.sum(axis=1), np.nonzero(possible)[1]
        firsts = LaneArray(lanes, np.cumsum(counts) - counts, born)
        lanes.work.add(8 * edges.size, 8)
        chosen = lanes.draw(
            LaneArray(lanes, counts), lambda k: masses[possible][firsts.entries() + k.entries()]
        )
        return Scalar(lanes, indices[firsts.entries() + chosen.entries()], _INDEX)

    def note_thresholds(self, slot: int, thresholds: Any) -> None:
        if self.log.draws is not None:
            distinct = np.unique(thresholds[(thresholds > 0) & (thresholds < 1 - ROUNDING)])
            distinct = distinct[:MAX_LOGGED_DRAWS].tolist()
            self.log.note((slot, Distribution(BELOW, x, 0.0)) for x in distinct)

    def _any(self, name: str, *given: Any, **named: Any) -> Any:
        lanes, named = self.lanes, {word: _plain_copy(x) for word, x in named.items()}
        given = tuple(x if type(x) is Scalar else _plain_copy(x) for x in given)
        if any(type(x) is Scalar for x in given):
            values, groups = scalars.distinct(
                given, any_class=name in COUNTS and name != "integers"
            )
        else:
            values, groups = [given], Scalar(lanes, np.zeros(lanes.size, np.int64), _INDEX)
        each = [self.log.outcomes(lanes, name, arguments, named) for arguments in values]
        if (
            len({(outcomes.slots, outcomes.kind, outcomes.values.shape[1:]) for outcomes in each})
            > 1
        ):
            each = [each[groups.plain()]]
        for table_of_draw in each:
            self.log.note(
                table_of_draw.draws and [(self._slot + k, law) for k, law in table_of_draw.draws]
            )
        self._slot += each[0].slots
        counts = np.array([len(outcomes.weights) for outcomes in each])
        table, weights = (
            np.concatenate(parts)
            for parts in zip(*(outcomes[:2] for outcomes in each), strict=True)
        )

        def places(chosen: LaneArray) -> Any:
            firsts = (np.cumsum(counts) - counts)[groups.entries()] if len(each) > 1 else 0
            return firsts + chosen.entries()

        many = LaneArray(lanes, counts[groups.entries()]) if len(each) > 1 else int(counts[0])
        index = Scalar(lanes, places(lanes.draw(many, lambda k: weights[places(k)])), _INDEX)
        if table.ndim > 1:
            return arrays.as_array(arrays.constant(table)[index])
        drawn = scalars.gathered(table, [index], each[0].kind)
        return table[index] if drawn is None else drawn


@functools.cache
def _parameters(name: str) -> list[str]:
    words = list(inspect.signature(getattr(RngMethods, name)).parameters)[1:]
    return [word for word in words if word not in ("size", "endpoint")]


def _plain_copy(x: Any) -> Any:
    """`plain`, with nothing of ours left in it."""
    x = plain(x)
    if isinstance(x, tuple | list):
        return list(map(_plain_copy, x))
    return np.asarray(x) if hasattr(x, "__array__") and not isinstance(x, np.generic) else x


def _varies(x: Any) -> bool:
    items = x.items.flat if type(x) is arrays.Array else x if isinstance(x, tuple | list) else ()
    return any(type(item) is Scalar for item in items)


def _entry_by_entry(draw: Function, parameters: Any, size: Any) -> Any:
    if size is None and not any(hasattr(x, "__len__") for x in parameters):
        return draw(*parameters)
    shape = np.zeros(() if size is None else plain(size))
    drawn = arrays.by_entry(lambda _, *numbers: draw(*numbers), shape, *parameters)
    if size is not None and drawn.shape != shape.shape:
        raise NotBatchableError
    return drawn * drawn.dtype.type(1)  # the entries of an array have NumPy's classes


class _Span:
    """The interval in which each lane's uniform is so far known to lie."""

    def __init__(self, rng: BatchedRng) -> None:
        self._rng, self.slot = rng, rng.next_slot()
        self._low: Any = 0.0
        self._high: Any = 1.0
        self._last: tuple[Any, Any, Any] | None = None  # most uniforms are compared only once

    def ends(self) -> tuple[Any, Any]:
        if self._last:
            threshold, forked, below = self._last
            self._low = select(forked & (below ^ True), threshold, self._low)
            self._high = select(forked & below, threshold, self._high)
        self._last = None
        return self._low, self._high

    def below(self, x: Any) -> Any:
        lanes, (low, high) = self._rng.lanes, self.ends()
        possible = x > low * (1 + ROUNDING)
        forks = possible & (x < high * (1 - ROUNDING))
        masses = [select(forks, part / (high - low), 1.0) for part in (x - low, high - x)]
        if type(x) is Scalar:
            self._rng.note_thresholds(self.slot, x.entries()[lanes.entries_of(forks)])
        elif np.any(lanes.entries_of(forks)):
            self._rng.note_thresholds(self.slot, np.array([x]))

        def mass_of(chosen: LaneArray) -> Any:
            return lanes.entries_of(select(scalars.indices(chosen) == 0, *masses))

        below = (scalars.indices(lanes.draw(1 + forks, mass_of)) == 0) & possible
        self._last = x, forks, below
        return below


class Uniform(Deferring):
    """A batched `LazyUniform`: offset + scale·u, which may only be compared."""

    def __init__(self, span: _Span, offset: Any, scale: Any) -> None:
        self.span, self.offset, self.scale, self.slot = span, offset, scale, span.slot
        self.classes = scalars.classes_of(offset)

    def plain(self) -> Any:
        raise NotBatchableError

    __bool__ = __repr__ = plain

    def apply(self, function: Function, *operands: Any) -> Any:
        operation, on_left = scalars.OPERATOR_OF.get(function, function), operands[0] is self
        if len(operands) != 2 or not scalars.classes_of(other := operands[on_left]):
            if any(type(x) is arrays.Array for x in operands):
                return arrays.apply_by_entry(function, *operands)
            raise NotBatchableError
        offset, scale = self.offset, self.scale
        result = scalars.apply(function, *((offset, other) if on_left else (other, offset)))
        if operation in _BELOW_IF_RISING:
            if not scale or other != other:
                return result
            threshold = cast(float, (other - offset) / scale)
            below = self.span.below(threshold) ^ (
                bool(scale > 0) != (_BELOW_IF_RISING[operation] == on_left)
            )
            return cast(scalars.class_of(result) if type(result) is Scalar else type(result), below)
        if operation in (operator.add, operator.sub):
            return Uniform(
                self.span, result, scale if on_left or operation is operator.add else -scale
            )
        if operation is operator.mul or (operation is operator.truediv and on_left):
            return Uniform(
                self.span, result, scale * (other if operation is operator.mul else 1 / other)
            )
        raise NotBatchableError


with_operators(Uniform)


class ReplayableRng:
    """Keeps what a `BatchedRng` returns, so that Python can be given the draws of any one lane."""

    def __init__(self, rng: BatchedRng) -> None:
        self._rng, self._results = rng, list[Any]()

    def __getattr__(self, name: str) -> Any:
        def draw(*given: Any, **named: Any) -> Any:
            result = method(*given, **named)
            is_array = type(result) is arrays.Array  # which the step may change
            self._results.append(
                arrays.Array(result.items.copy(), result.dtype) if is_array else result
            )
            return result

        method = getattr(self._rng, name)
        return draw

    def replaying(self, lane: int) -> "_ReplayingRng":
        return _ReplayingRng([_in_lane(result, lane) for result in self._results])


class _ReplayingRng:
    def __init__(self, results: list[Any]) -> None:
        self._results = iter(results)

    def __getattr__(self, name: str) -> Any:
        return lambda *_, **__: next(self._results)


def _in_lane(x: Any, lane: int) -> Any:
    """A uniform is the middle of the interval that it is known to lie in."""
    if type(x) is Scalar:
        return scalars.class_of(x, any_class=True)(x.entries()[lane])
    if type(x) is arrays.Array:
        entries = [_in_lane(entry, lane) for entry in x.items.flat]
        return np.array(entries, x.dtype).reshape(x.shape)
    if type(x) is Uniform:
        low, high, offset, scale = (
            _in_lane(part, lane) for part in (*x.span.ends(), x.offset, x.scale)
        )
        return offset + scale * (low + high) / 2
    return x
