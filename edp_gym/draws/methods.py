"""The methods of NumPy's `Generator` that compile and can be enumerated, each for one number."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

from numpy.random import Generator

from edp_gym.compiler.intrinsics import alike
from edp_gym.compiler.libraries import overloaded
from edp_gym.compiler.records import typed
from edp_gym.draws.distributions import (
    BINOMIAL,
    GAMMA,
    INTEGERS,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    Distribution,
)

# How far NumPy lets probabilities be from a sum of 1: the root of the machine epsilon.
_DOUBLE_SLACK, _SINGLE_SLACK = 2.0**-26, 2.0**-11.5


class RngMethods(ABC):
    """Each call uses one uniform, and refuses all parameters that NumPy does.

    Compiled code calls these. Python's steps reach them through a `StepGenerator`.
    """

    __slots__ = ()
    most_at_once = 64  # a larger array is quicker to draw from a seed

    @abstractmethod
    def random(self) -> Any: ...

    @abstractmethod
    def draw(self, distribution: Distribution) -> float: ...

    def seed_for(self, method: str) -> int:
        """The seed of a real generator, on which to call a method that is not here."""
        return int(self.random() * 2**53)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> Any:
        if not 0 <= high - low < math.inf:
            raise ValueError("rng.uniform needs finite bounds with low ≤ high")
        return low + (high - low) * self.random()

    def standard_normal(self) -> float:
        return self.draw(Distribution(NORMAL, 0.0, 0.0))

    def normal(self, loc: float = 0.0, scale: float = 1.0) -> float:
        if not scale >= 0:
            raise ValueError("the standard deviation of a draw must be at least 0")
        return loc + scale * self.standard_normal()

    def lognormal(self, mean: float = 0.0, sigma: float = 1.0) -> float:
        return math.exp(self.normal(mean, sigma))

    def exponential(self, scale: float = 1.0) -> float:
        return self.gamma(1.0, scale)

    def gamma(self, shape: float, scale: float = 1.0) -> float:
        if not (shape >= 0 and scale >= 0):
            raise ValueError("the shape and scale of a draw must be at least 0")
        return scale * self.draw(Distribution(GAMMA, float(shape), 0.0))

    def integers(
        self, low: int, high: Any = None, size: None = None, endpoint: bool = False
    ) -> int:
        if high is None:
            first, count = 0, int(low) + endpoint
        else:
            first, count = int(low), int(high) - int(low) + endpoint
        if not 1 <= count <= 2**53:
            raise ValueError("rng.integers needs low < high, and at most 2**53 values")
        return first + int(self.draw(Distribution(INTEGERS, float(count), 0.0)))

    def choice(self, a: Any, size: None = None, replace: bool = True, p: Any = None) -> Any:
        if p is None:
            return _option(a, self.integers(_count(a)))
        probabilities, total = alike(p), 0.0
        for probability in probabilities:
            total += probability if probability >= 0 else math.inf
        if len(probabilities) != _count(a) or not abs(total - 1) <= _slack(p):
            raise ValueError("rng.choice needs a probability for each option, and a sum of 1")
        return _option(a, self.weighted_index(probabilities, total))

    def weighted_index(self, weights: Any, total: float) -> int:
        u, below = self.random(), 0.0
        for k in range(len(weights) - 1):
            below += weights[k]
            if u < below / total:
                return k
        return len(weights) - 1

    def poisson(self, lam: float = 1.0) -> int:
        if not 0 <= lam < 1e15:
            raise ValueError("rng.poisson needs a mean from 0 to 1e15")
        return int(self.draw(Distribution(POISSON, float(lam), 0.0)))

    def binomial(self, n: int, p: float) -> int:
        if not (0 <= n < 1e15 and 0 <= p <= 1):
            raise ValueError("rng.binomial needs n ≥ 0 and 0 ≤ p ≤ 1")
        return int(self.draw(Distribution(BINOMIAL, float(int(n)), float(p))))

    def geometric(self, p: float) -> int:
        if not 0 < p <= 1:
            raise ValueError("rng.geometric needs 0 < p ≤ 1")
        return 1 + self.negative_binomial(1.0, p)

    def negative_binomial(self, n: float, p: float) -> int:
        if not (n > 0 and 0 < p <= 1 and n < 1e15 * p):
            raise ValueError("rng.negative_binomial needs n > 0, 0 < p ≤ 1 and a mean below 1e15")
        return int(self.draw(Distribution(NEGATIVE_BINOMIAL, float(n), float(p))))


NAMES = tuple(name for name in vars(RngMethods) if name[0] != "_" and hasattr(Generator, name))


@overloaded
def _slack(probabilities: Any) -> float:
    return _SINGLE_SLACK if getattr(probabilities, "dtype", None) == "float32" else _DOUBLE_SLACK


@typed(_slack)
def _slack_compiled(probabilities: Any) -> Any:
    single = hasattr(probabilities, "layout") and str(probabilities.dtype) == "float32"
    slack = _SINGLE_SLACK if single else _DOUBLE_SLACK
    return lambda probabilities: slack


@overloaded
def _count(options: Any) -> int:
    return int(options) if isinstance(options, numbers.Integral) else len(options)


@typed(_count)
def _count_compiled(options: Any) -> Any:
    from numba import types

    whole = isinstance(options, types.Integer)
    return (lambda options: options) if whole else (lambda options: len(options))


@overloaded
def _option(options: Any, k: int) -> Any:
    return k if isinstance(options, numbers.Integral) else options[k]


@typed(_option)
def _option_compiled(options: Any, k: Any) -> Any:
    from numba import types

    if isinstance(options, types.RangeType):
        return lambda options, k: options.start + k * options.step
    whole = isinstance(options, types.Integer)
    return (lambda options, k: k) if whole else (lambda options, k: alike(options)[k])
