"""An enumerating rng, which replaces an env's NumPy generators to find every outcome."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from edp_gym.draws.enumerating import EnumeratingRng, TooManyOutcomesError, workspace
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.draws.methods import NAMES
from edp_gym.from_env.generators import Generators

Result = TypeVar("Result")
_MAX_OUTCOMES = 20_000


class EnumeratingGenerator:
    """An `EnumeratingRng` with more of NumPy's interface: arrays, `size` and shuffling."""

    def __init__(self, generators: Generators) -> None:
        self._generators, self._rng = generators, EnumeratingRng(*workspace())

    def outcomes_of(self, run: Callable[[], Result]) -> Iterator[tuple[float, Result]]:
        """The probability and result of each way that `run` can go."""
        self._rng.begin()
        for _ in range(_MAX_OUTCOMES):
            result = run()
            yield self._rng.weight(), result
            if not self._rng.advance():
                return
        raise TooManyOutcomesError(
            f"one step has more than {_MAX_OUTCOMES:,} outcomes of the draws"
        )

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        real = self._generators.current()
        before = self._generators.states(real)
        with self._generators.replaced(self):
            yield
        if self._generators.states(real) != before:
            raise NotDiscreteError(
                "it draws otherwise than by calling a NumPy Generator that it keeps"
            )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in NAMES:
            self._rng.abort()
            raise NotDiscreteError(f"it uses np_random.{name}, whose outcomes are not enumerated")
        return _for_arrays(getattr(self._rng, name), _PARAMETERS.get(name, 2))

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        ends = (0, low) if high is None else (low, high)
        draw = _for_arrays(lambda a, b: self._rng.integers(a, b, endpoint=endpoint), 2)
        return np.asarray(draw(*ends, size), dtype)[()]

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        options = np.arange(a) if np.ndim(a) == 0 else np.asarray(a)
        weights, picked = None if p is None else np.array(p, float), []
        for _ in range(1 if size is None else int(np.prod(size))):
            picked.append(self._rng.choice(len(options), p=weights))
            if not replace:
                weights = np.ones(len(options)) if weights is None else weights
                weights[picked[-1]] = 0
                weights /= weights.sum() or 1
        return options[np.reshape(picked, () if size is None else size).astype(int)[()]]

    def permutation(self, x: Any) -> Any:
        count = x if np.ndim(x) == 0 else len(x)
        return self.choice(x, count, replace=False)

    def shuffle(self, x: Any) -> None:
        x[:] = (
            [x[k] for k in self.permutation(len(x))] if isinstance(x, list) else self.permutation(x)
        )


# How many parameters come before `size`, where that is not two.
_PARAMETERS = {"random": 0, "standard_normal": 0, "exponential": 1, "poisson": 1, "geometric": 1}


def _for_arrays(draw: Callable[..., Any], count: int) -> Callable[..., Any]:
    def broadcast(*given: Any, size: Any = None, **named: Any) -> Any:
        given, size = given[:count], given[count] if len(given) > count else size
        values = [*given, *named.values()]
        if size is None and not any(map(np.ndim, values)):
            return draw(*given, **named)
        shape = np.broadcast_shapes(*map(np.shape, values)) if size is None else size
        columns = [np.broadcast_to(value, shape).ravel().tolist() for value in values]
        drawn = []
        for k in range(int(np.prod(shape))):
            row = [column[k] for column in columns]
            drawn.append(
                draw(*row[: len(given)], **dict(zip(named, row[len(given) :], strict=True)))
            )
        return np.reshape(drawn, shape)

    return broadcast
