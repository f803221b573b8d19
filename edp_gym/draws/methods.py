"""The methods of NumPy's `Generator` that a step may call, each for one number."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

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

_ONE_AT_A_TIME = "rng draws one number at a time, so use a loop in place of size"


class RngMethods(ABC):
    """NumPy's sampling methods. Each call uses one uniform, and checks parameters as NumPy does."""

    __slots__ = ()

    @abstractmethod
    def random(self) -> Any: ...

    @abstractmethod
    def draw(self, distribution: Distribution) -> float: ...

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

    def integers(self, low: int, high: Any = None, size: Any = None, endpoint: bool = False) -> int:
        if size is not None:
            raise ValueError(_ONE_AT_A_TIME)
        if high is None:
            first, count = 0, int(low) + endpoint
        else:
            first, count = int(low), int(high) - int(low) + endpoint
        if count < 1:
            raise ValueError("rng.integers needs low < high")
        return first + int(self.draw(Distribution(INTEGERS, float(count), 0.0)))

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        if size is not None:
            raise ValueError(_ONE_AT_A_TIME)
        if p is None:
            return _option(a, self.integers(_count(a)))
        probabilities, total = alike(p), 0.0
        for probability in probabilities:
            total += probability if probability >= 0 else math.inf
        if len(probabilities) != _count(a) or not abs(total - 1) < 1e-6:
            raise ValueError("rng.choice needs a probability for each option, and a sum of 1")
        u, below = self.random(), 0.0
        for k in range(len(probabilities) - 1):
            below += probabilities[k]
            if u < below / total:
                return _option(a, k)
        return _option(a, len(probabilities) - 1)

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


NAMES = tuple(name for name in vars(RngMethods) if not name.startswith("_") and name != "draw")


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
