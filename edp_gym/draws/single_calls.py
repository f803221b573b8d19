"""Enumerates the outcomes of one call of `rng`, apart from any step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats, NDArray
from edp_gym.draws.distributions import Distribution
from edp_gym.draws.enumerating import (
    EnumeratingRng,
    forget,
    logged_draws,
    search_summary,
    workspace,
)
from edp_gym.draws.generator import StepGenerator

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
        found = np.array(values), np.array(weights)
        return CallOutcomes(*found, type(values[0]), slots, logged_draws(rng), cut)
