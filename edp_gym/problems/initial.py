"""A `Problem`'s initial distribution: exact if its draws are discrete and few, and else sampled."""

import contextlib
import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.draws.enumerating import EnumeratingRng, workspace
from edp_gym.draws.inverse_transform import RecordingRng
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.errors import ModelError
from edp_gym.problems.problem import Problem

_STARTS = 50_000
_TAILS = [*(10.0 ** -np.arange(4, 15, 0.5)), *(1 - 10.0 ** -np.arange(4, 15, 0.5))]


class Initial(NamedTuple):
    """`draws` is 0 if it is exact. If not, a state that only a far tail gives has probability 0."""

    rows: Floats
    probabilities: Floats
    draws: int = 0

    @property
    def assumptions(self) -> tuple[str, ...]:
        sampled = f"start gives no state beyond those of {self.draws:,} draws and of their tails"
        return (sampled,) if self.draws else ()


def initial_distribution(problem: Problem) -> Initial | None:
    if problem.start is None:
        return None
    rng, found = EnumeratingRng(*workspace(plain=True)), Counter[Any]()
    rng.begin()
    with contextlib.suppress(NotDiscreteError):
        for _ in range(_STARTS):
            row = tuple(problem.first_row(rng))
            found[row] += rng.weight()  # type: ignore[assignment]
            if not rng.advance():
                return _normalised(found)
    generator = np.random.default_rng(0)
    found = Counter(tuple(problem.first_row(generator)) for _ in range(_STARTS))
    problem.first_row(usual := RecordingRng(generator.random))
    for k, u in itertools.product(range(min(len(usual.uniforms), 64)), _TAILS):
        uniforms = [*usual.uniforms[:k], float(u), *usual.uniforms[k + 1 :]]
        with contextlib.suppress(ModelError):
            found[tuple(problem.first_row(RecordingRng.replaying(uniforms)))] += 0
    return _normalised(found, _STARTS)


def _normalised(weights: Counter[Any], draws: int = 0) -> Initial:
    column = np.array(list(weights.values()))
    return Initial(np.array(list(weights)), column / column.sum(), draws)
