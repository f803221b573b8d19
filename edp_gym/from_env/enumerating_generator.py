"""An enumerating rng, which replaces an env's NumPy generators to find every outcome."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TypeVar

from edp_gym.draws import enumerating
from edp_gym.draws.enumerating import EnumeratingRng, TooManyOutcomesError
from edp_gym.draws.generator import StepGenerator
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.from_env.generators import Generators

Result = TypeVar("Result")
_MAX_OUTCOMES = 20_000


class EnumeratingGenerator:
    """Runs an env's code once for each path of its draws. `plain` is as for `workspace`."""

    def __init__(self, generators: Generators, plain: bool = False) -> None:
        self._generators, self.rng = generators, EnumeratingRng(*enumerating.workspace(0, plain))
        self._stand_in, self.runs = StepGenerator(self.rng), 0

    def distribution_of(
        self, run: Callable[[], Result], reward: Callable[[Result], float] = lambda _: 0.0
    ) -> dict[Result, float]:
        """The probability of each result of `run`, which must be the same when it is replayed."""
        self.rng.begin()
        while True:
            found: dict[Result, float] = Counter()  # type: ignore[assignment]
            for _ in range(_MAX_OUTCOMES):
                result, self.runs = run(), self.runs + 1
                found[result] += self.rng.weight()
                self._replay(run, result)
                if not self.rng.advance():
                    break
            else:
                raise TooManyOutcomesError(
                    f"one step has more than {_MAX_OUTCOMES:,} outcomes of the draws"
                )
            sizes = [(abs(reward(result)), weight) for result, weight in found.items()]
            if not self.rng.deepen(max(sizes)[0], sum(size * weight for size, weight in sizes)):
                total = sum(found.values())
                return {result: weight / total for result, weight in found.items()}

    def _replay(self, run: Callable[[], Result], result: Result) -> None:
        if path := enumerating.replay(self.rng):
            self._stand_in.source = path
            try:
                if run() != result:
                    raise NotDiscreteError(enumerating.UNLIKE_ITS_REPLAY)
            finally:
                self._stand_in.source = self.rng

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        real = self._generators.current()
        before = self._generators.states(real)
        with self._generators.replaced(self._stand_in):
            yield
        if self._generators.states(real) != before:
            raise NotDiscreteError(
                "it draws otherwise than by calling a NumPy Generator that it keeps"
            )
