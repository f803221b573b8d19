"""The methods of NumPy's `Generator` that compile and can be enumerated, each for one draw."""

import math
import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator

from edp_gym.aliases import Floats, Ints
from edp_gym.runtime.compiler import frames
from edp_gym.runtime.compiler.intrinsics import alike, allocate, no_room, stack_room
from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.records import inlined, shared, typed
from edp_gym.runtime.rng.arrays_of_draws import MOST_AT_ONCE, variant_of
from edp_gym.runtime.rng.distributions import (
    BETA,
    BINOMIAL,
    GAMMA,
    INTEGERS,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    UNIFORM,
    Distribution,
)

# How far NumPy lets probabilities be from a sum of 1: the root of the machine epsilon.
_DOUBLE_SLACK, _SINGLE_SLACK = 2.0**-26, 2.0**-11.5


class RngMethods(ABC):
    """Each number drawn uses one uniform. A method refuses all parameters that NumPy does.

    Compiled code calls these. Python's steps reach them through a `StepGenerator`.
    """

    __slots__ = ()
    most_at_once = MOST_AT_ONCE

    @staticmethod
    def _variant(method: Any) -> Any:
        return variant_of(method) if method.__name__ in NAMES else None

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

    def beta(self, a: float, b: float) -> float:
        if not (0 < a < math.inf and 0 < b < math.inf):
            raise ValueError("rng.beta needs shapes above 0")
        return self.draw(Distribution(BETA, float(a), float(b)))

    def weibull(self, a: float) -> float:
        if not a >= 0:
            raise ValueError("rng.weibull needs a shape of at least 0")
        return float(self.exponential() ** (1 / a)) if a else 0.0

    def triangular(self, left: float, mode: float, right: float) -> float:
        if not (left <= mode <= right and 0 < right - left < math.inf):
            raise ValueError("rng.triangular needs left ≤ mode ≤ right, and left < right")
        u, width = self.draw(Distribution(UNIFORM, 0.0, 0.0)), right - left
        if u * width < mode - left:
            return left + math.sqrt(u * width * (mode - left))
        return right - math.sqrt((1 - u) * width * (right - mode))

    def multivariate_normal(self, mean: Any, cov: Any) -> Floats:
        return self.multivariate_normal_in(no_room(), mean, cov)

    def multivariate_normal_in(self, room: Any, mean: Any, cov: Any) -> Floats:
        d = len(mean)
        root, out = _cholesky(stack_room(), d, alike(cov)), allocate(room, d, np.float64)
        for i in range(d):
            out[i] = alike(mean)[i]
        for j in range(d):
            z = self.standard_normal()
            for i in range(j, d):
                out[i] += root[i * d + j] * z
        return out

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
        options = _array(a)
        if p is None:
            return option_at(options, self.pick(options, None, 1.0))
        probabilities = alike(_array(p))
        total = _total(probabilities)
        if len(probabilities) != count_of(options) or not abs(total - 1) <= _slack(_array(p)):
            raise ValueError("rng.choice needs a probability for each option, and a sum of 1")
        return option_at(options, self.pick(options, probabilities, total))

    def pick(self, options: Any, weights: Any, total: float) -> int:
        """The index of an option. They are equally likely if `weights` is None."""
        if weights is None:
            return self.integers(count_of(options))
        return self.weighted_index(weights, total)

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

    def hypergeometric(self, ngood: int, nbad: int, nsample: int) -> int:
        """Its probabilities are found from their ratios, outwards from the mode."""
        good, bad, taken = int(ngood), int(nbad), int(nsample)
        if not (0 <= good < 10**9 and 0 <= bad < 10**9 and 0 <= taken <= good + bad):
            raise ValueError("rng.hypergeometric needs counts from 0, and nsample ≤ ngood + nbad")
        first = last = (taken + 1) * (good + 1) // (good + bad + 2)
        least = top = total = 1.0
        while last < min(good, taken) and top > 1e-17:
            top *= _hypergeometric_ratio(good, bad, taken, last)
            last, total = last + 1, total + top
        while first > max(taken - bad, 0) and least > 1e-17:
            least /= _hypergeometric_ratio(good, bad, taken, first - 1)
            first, total = first - 1, total + least
        u, below = self.random(), 0.0
        for k in range(first, last):
            below, least = below + least, least * _hypergeometric_ratio(good, bad, taken, k)
            if u < below / total:
                return k
        return last

    def multinomial(self, n: int, pvals: Any) -> Ints:
        return self.multinomial_in(no_room(), n, pvals)

    def multinomial_in(self, room: Any, n: int, pvals: Any) -> Ints:
        """As a binomial for each category, given those before it."""
        weights, left, mass = alike(_array(pvals)), int(n), 1.0
        counts = allocate(room, len(weights), np.int64)
        for k in range(len(weights) - 1):
            counts[k] = self.binomial(left, weights[k] / mass if mass - weights[k] > 1e-15 else 1.0)
            left, mass = left - counts[k], mass - weights[k]
            if not 0 <= weights[k] <= 1 or mass < -1e-12:
                raise ValueError("rng.multinomial needs probabilities with a sum of 1 at most")
        if left < 0 or not 0 <= weights[len(weights) - 1] <= 1:
            raise ValueError("rng.multinomial needs n ≥ 0, and probabilities from 0 to 1")
        counts[len(weights) - 1] = left
        return counts


NAMES = tuple(name for name in vars(RngMethods) if name[0] != "_" and hasattr(Generator, name))


@shared
def _total(probabilities: Any) -> float:
    """It is infinite if one is negative or NaN."""
    total = 0.0
    for probability in probabilities:
        total += probability if probability >= 0 else math.inf
    return total


@shared
def _hypergeometric_ratio(good: int, bad: int, taken: int, k: int) -> float:
    """P(X = k + 1) / P(X = k)."""
    return (good - k) / (k + 1) * (taken - k) / (bad - taken + k + 1)


@inlined
def _cholesky(room: Any, d: int, cov: Any) -> Floats:
    """The lower factor, flat, of a covariance matrix that may be singular."""
    root = allocate(room, d * d, np.float64)
    for j in range(d):
        for i in range(j, d):
            if len(cov) != d or len(cov[i]) != d:
                raise ValueError("rng.multivariate_normal needs a square matrix, as long as mean")
            residual, size = 1.0 * alike(cov[i])[j], math.sqrt(alike(cov[i])[i] * alike(cov[j])[j])
            for k in range(j):
                residual -= root[i * d + k] * root[j * d + k]
            pivot = math.sqrt(residual) if i == j and residual > 1e-12 * size else 0.0
            pivot = root[j * d + j] if i > j else pivot
            lopsided = not abs(alike(cov[i])[j] - alike(cov[j])[i]) <= 1e-8 * size
            if lopsided or (not pivot and abs(residual) > 1e-6 * size):
                raise ValueError("rng.multivariate_normal needs a positive semidefinite matrix")
            root[i * d + j] = residual / pivot if pivot else 0.0
    return root


@overloaded
def _array(data: Any) -> Any:
    """Compiled, the values of a Series or a DataFrame."""
    return data


typed(_array)(
    lambda data: (lambda data: data.values) if frames.is_captured(data) else (lambda data: data)
)


@overloaded
def _slack(probabilities: Any) -> float:
    return _SINGLE_SLACK if getattr(probabilities, "dtype", None) == "float32" else _DOUBLE_SLACK


@typed(_slack)
def _slack_compiled(probabilities: Any) -> Any:
    single = hasattr(probabilities, "layout") and str(probabilities.dtype) == "float32"
    slack = _SINGLE_SLACK if single else _DOUBLE_SLACK
    return lambda probabilities: slack


@overloaded
def count_of(options: Any) -> int:
    return int(options) if isinstance(options, numbers.Integral) else len(options)


@typed(count_of)
def _count_compiled(options: Any) -> Any:
    from numba import types

    whole = isinstance(options, types.Integer)
    return (lambda options: options) if whole else (lambda options: len(options))


@overloaded
def option_at(options: Any, k: int) -> Any:
    return k if isinstance(options, numbers.Integral) else options[k]


@typed(option_at)
def _option_compiled(options: Any, k: Any) -> Any:
    from numba import types

    if isinstance(options, types.RangeType):
        return lambda options, k: options.start + k * options.step
    whole = isinstance(options, types.Integer)
    return (lambda options, k: k) if whole else (lambda options, k: alike(options)[k])
