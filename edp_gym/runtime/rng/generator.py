"""The `rng` that a step sees in Python: NumPy's `Generator`, drawing through `RngMethods`.

A real generator is asked each call first. So NumPy itself refuses what it refuses, and sets the
type and shape of the result.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import NDArray
from edp_gym.runtime.rng.lazy_uniform import LazyUniform
from edp_gym.runtime.rng.methods import NAMES, RngMethods, count_of

_REAL = np.random.default_rng(0)
_BITS = _REAL.bit_generator
_PLAIN = {int, float, np.int64, np.float64}


class StepGenerator(np.random.Generator):
    """Each number of a method in `NAMES` takes one uniform from `source`.

    Any other method runs under a real generator that one uniform seeds. So it keeps to common
    random numbers, but is neither stratified nor enumerated.
    """

    __slots__ = ("source",)

    def __init__(self, source: RngMethods) -> None:
        super().__init__(_BITS)
        self.source = source

    def _seeded(self, name: str) -> np.random.Generator:
        return np.random.default_rng(self.source.seed_for(name))

    @property
    def bit_generator(self) -> Any:
        return self._seeded("bit_generator").bit_generator

    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        options = np.asarray(a)
        count = options.shape[axis] if options.ndim else options.item()
        weights = p if p is None or isinstance(p, np.ndarray) else np.asarray(p, float)
        like = _REAL.choice(count, size, replace, weights)
        if not (replace or shuffle) or np.size(like) > self.source.most_at_once:
            return self._seeded("choice").choice(a, size, replace, p, axis, shuffle)
        each = np.moveaxis(options, axis, 0) if axis else options if options.ndim else int(count)
        drawn = self._indices(each, np.size(like), replace, weights)
        picked = drawn[0] if size is None else np.reshape(drawn, np.shape(like)).astype(np.int64)
        if not options.ndim:
            return picked
        if size is not None and not np.ndim(picked):  # `take` would unwrap an object
            return options.take(np.ravel(picked), axis=axis).squeeze(axis)
        chosen = options.take(picked, axis=axis)
        return chosen if size is None else np.asarray(chosen, options.dtype)

    def _indices(
        self, options: Any, size: int, replace: bool, weights: NDArray | None
    ) -> list[int]:
        weights = None if weights is None else weights.astype(float)
        if replace:
            total = 1.0 if weights is None else sum(weights.tolist())
            return [self.source.pick(options, weights, total) for _ in range(size)]
        if weights is None:
            left = list(range(count_of(options)))
            return [left.pop(self.source.integers(len(left))) for _ in range(size)]
        remaining, drawn = weights.tolist(), []
        for _ in range(size):
            drawn.append(self.source.weighted_index(remaining, sum(remaining)))
            remaining[drawn[-1]] = 0
        return drawn

    def permutation(self, x: Any, axis: int = 0) -> Any:
        like = _REAL.permutation(x, axis)
        if np.ndim(x) == 0:
            return self.choice(len(like), len(like), replace=False)
        return self.choice(x, like.shape[axis], replace=False, axis=axis)

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if type(x) is list and not axis:
            x[:] = [x[k] for k in self.permutation(len(x))]
        elif type(x) is np.ndarray and x.ndim:
            x[:] = self.permutation(x, axis)
        else:
            self._seeded("shuffle").shuffle(x, axis)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        like = _REAL.multinomial(n, pvals, size)
        return self._rows(like, "multinomial", n, np.asarray(pvals, float), size)

    def multivariate_normal(
        self, mean: Any, cov: Any, size: Any = None, *arguments: Any, **options: Any
    ) -> Any:
        if (
            size is None
            and not arguments
            and not options
            and np.ndim(mean) == 1 == np.ndim(cov) - 1
        ):
            with contextlib.suppress(ValueError):  # NumPy's own check of the matrix is slow
                return self.source.multivariate_normal(*(np.asarray(x, float) for x in (mean, cov)))
        like = _REAL.multivariate_normal(mean, cov, size, *arguments, **options)
        mean, cov = np.asarray(mean, float), np.asarray(cov, float)
        return self._rows(like, "multivariate_normal", mean, cov, size, *arguments, **options)

    def _rows(
        self, like: Any, name: str, first: Any, second: Any, *arguments: Any, **options: Any
    ) -> Any:
        """Draws of vectors in the shape of `like`."""
        single = name != "multinomial" or (np.ndim(first), np.ndim(second)) == (0, 1)
        if single and 0 < like.size <= self.source.most_at_once:
            with contextlib.suppress(ValueError):
                draw, count = getattr(self.source, name), like.size // like.shape[-1]
                return np.reshape([draw(first, second) for _ in range(count)], like.shape)
        return getattr(self._seeded(name), name)(first, second, *arguments, **options)


def _under_a_seed(name: str) -> Callable[..., Any]:
    def method(self: StepGenerator, *given: Any, **named: Any) -> Any:
        return getattr(self._seeded(name), name)(*given, **named)

    return method


def _elementwise(name: str) -> Callable[..., Any]:
    names = list(inspect.signature(getattr(RngMethods, name)).parameters)[1:]
    parameters = [word for word in names if word not in ("size", "endpoint")]
    order = [*parameters, "size", "dtype", "endpoint" if "endpoint" in names else "out"]
    real, otherwise = getattr(_REAL, name), _under_a_seed(name)

    @functools.lru_cache(4096, typed=True)
    def accepted(*given: Any) -> tuple[type, list[Any]]:
        """The type of NumPy's result, and the arguments as Python's numbers."""
        return type(real(*given)), [x.item() if isinstance(x, np.generic) else x for x in given]

    def method(self: StepGenerator, *given: Any, **named: Any) -> Any:
        draw = getattr(self.source, name)
        if not named and len(given) <= len(parameters) and _PLAIN.issuperset(map(type, given)):
            kind, numbers = accepted(*given)
            try:
                drawn = draw(*numbers)
            except (ValueError, OverflowError):  # beyond our range, but within NumPy's
                return otherwise(self, *given)
            return drawn if type(drawn) in (kind, LazyUniform) else kind(drawn)
        like, options = real(*given, **named), dict(zip(order, given, strict=False)) | named
        unusual = options.get("out") is not None or np.result_type(like) == np.float32
        if not np.size(like):
            return like
        if unusual or np.size(like) > self.source.most_at_once:
            return otherwise(self, *given, **named)
        used = {word: options[word] for word in names if word != "size" and word in options}
        try:
            columns = [np.broadcast_to(x, np.shape(like)).ravel().tolist() for x in used.values()]
            numbers = [
                draw(**{word: column[k] for word, column in zip(used, columns, strict=True)})
                for k in range(math.prod(np.shape(like)))
            ]
        except (ValueError, OverflowError):
            return otherwise(self, *given, **named)
        return _as(like, numbers)

    return method


def _as(like: Any, numbers: list[Any]) -> Any:
    """The numbers, with the type and shape of `like`."""
    lazy = any(isinstance(x, LazyUniform) for x in numbers)
    if not isinstance(like, np.ndarray):
        return numbers[0] if lazy else type(like)(numbers[0])
    entries = [x * np.float64(1) for x in numbers] if lazy else numbers
    return np.array(entries, object if lazy else like.dtype).reshape(like.shape)


for _name in dir(np.random.Generator):
    if not _name.startswith("_") and _name not in vars(StepGenerator):
        setattr(StepGenerator, _name, (_elementwise if _name in NAMES else _under_a_seed)(_name))
