"""The distributions behind `rng`: quantiles, probability masses, and where tails are cut."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from edp_gym.errors import warn
from edp_gym.runtime.compiler.records import shared
from edp_gym.runtime.compiler.startup import once_started

# SciPy's special functions, for Python and compiled code alike. Compiled code calls them by a name
# that is linked in each process, so it can be cached.


@functools.cache
def _cython_function(name: str) -> Any:
    from scipy.special import cython_special

    return getattr(cython_special, name)


def _linked(name: str, count: int) -> Callable[..., float]:
    def function(*numbers: float) -> float:
        return float(_cython_function(name)(*map(float, numbers)))

    once_started(lambda: _link(function, name, count))
    return function


def _link(function: Callable[..., float], name: str, count: int) -> None:
    from llvmlite import binding, ir
    from numba import types
    from numba.core import cgutils
    from numba.extending import get_cython_function_address
    from scipy.special import cython_special

    from edp_gym.runtime.compiler.record_types import built_in

    exports = cython_special.__pyx_capi__
    wanted = f"double ({'double, ' * count}int __pyx_skip_dispatch)"
    names = name, *(f"__pyx_fuse_{k}{name}" for k in range(4))
    export = next(n for n in names if wanted in repr(exports.get(n)))
    address = get_cython_function_address(cython_special.__name__, export)
    binding.add_symbol(f"edp_gym_{name}", address)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [*[ir.DoubleType()] * count, cgutils.int32_t])
        callee = cgutils.get_or_insert_function(builder.module, kind, f"edp_gym_{name}")
        return builder.call(callee, [*arguments, cgutils.int32_t(0)])

    built_in(function, lambda *kinds: types.float64(*[types.float64] * count), emit)


betainc, gammaincinv = _linked("betainc", 3), _linked("gammaincinv", 2)
betaincinv = _linked("betaincinv", 3)
ndtri, pdtr = _linked("ndtri", 1), _linked("pdtr", 2)


# The tail mass that is cut at first: less bias against more outcomes. Where that tail matters,
# enumeration goes on, as far as the least mass that floats resolve.
TAIL, LEAST_MASS = 1e-14, 1e-300
# How far enumeration had to go into a tail.
NO_TAIL, TAIL_CUT, TAIL_FOLLOWED, TAIL_UNFADED = range(4)


@shared
def tail_matters(tail: float, largest_reward: float, mean_reward: float) -> bool:
    """Whether this mass, at the largest absolute reward met, would move the mean's tenth digit."""
    return tail * largest_reward > 1e-10 * mean_reward


def tail_assumptions(extent: int) -> tuple[str, ...]:
    cut = f"the draws' tails that are cut, of probability {TAIL:g} or less, do not matter"
    return () if extent == NO_TAIL else (cut,)


def left_out(trouble: object) -> str:
    return f"Draws rarer than {TAIL:g} are left out, because one of them fails: {trouble}"


def warn_if_unfaded(extent: int) -> None:
    if extent == TAIL_UNFADED:
        warn(
            "The rewards are so large in a draw's tail that their mean has not converged where "
            "that tail is cut, and it may be infinite. Cap the draw or the reward."
        )


# The discrete distributions, on 0, 1, 2, ..., come last. BELOW is the comparison "uniform < n".
UNIFORM, NORMAL, GAMMA, BETA, BELOW, INTEGERS, POISSON, BINOMIAL, NEGATIVE_BINOMIAL = range(9)


class Distribution(NamedTuple):
    """A kind of distribution, with its shape, count or mean `n` and success probability `p`.

    A beta distribution has its two shapes there.
    """

    kind: int
    n: float
    p: float


@shared
def quantile(distribution: Distribution, u: float) -> float:
    """The inverse transform of a uniform."""
    if distribution.kind >= INTEGERS:
        return count_at(distribution, u)
    if distribution.kind == NORMAL:
        return ndtri(max(u, 2.0**-54))
    if distribution.kind == GAMMA:
        return (
            -math.log1p(-u)
            if distribution.n == 1
            else gammaincinv(distribution.n, u)
            if distribution.n
            else 0.0
        )
    return betaincinv(distribution.n, distribution.p, u) if distribution.kind == BETA else u


@shared
def count_at(distribution: Distribution, u: float) -> float:
    """The quantile of a discrete distribution: the least k with P(X ≤ k) > u."""
    kind, n, p = distribution
    if kind == INTEGERS:
        return min(u * n // 1, n - 1)
    mean = n if kind == POISSON else n * p if kind == BINOMIAL else n * (1 - p) / p
    variance = mean if kind == POISSON else mean * (1 - p) if kind == BINOMIAL else mean / p
    if not variance:
        return mean
    u = min(max(u, TAIL), 1 - TAIL)
    term = mass(distribution, 0.0) if mean + variance < 64 else 0.0
    if term > 1e-200:
        k, total = 0.0, term
        while total <= u:
            term *= ratio(distribution, k)
            if k >= mean and term < 1e-18:
                break
            k, total = k + 1, total + term
        return k
    # Exponential search from the normal approximation, then bisection on (low, high].
    high = max((mean + math.sqrt(variance) * ndtri(u)) // 1, 0.0)
    low, stride = high - 1, 1.0
    while _cdf(distribution, high) <= u:
        low, high, stride = high, high + stride, 2 * stride
    while _cdf(distribution, low) > u:
        low, high, stride = low - stride, low, 2 * stride
    while high - low > max(1.0, 1e-15 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if _cdf(distribution, middle) > u else (middle, high)
    return high


@shared
def _cdf(distribution: Distribution, k: float) -> float:
    kind, n, p = distribution
    if k < 0:
        return 0.0
    if kind == BINOMIAL:
        return 1.0 if k >= n else betainc(n - k, k + 1, 1 - p)
    return pdtr(k, n) if kind == POISSON else betainc(n, k + 1, p)


@shared
def mass(distribution: Distribution, k: float) -> float:
    """P(X = k), for a distribution with more than one value."""
    kind, n, p = distribution
    if kind == INTEGERS:
        return 1 / n
    if kind == POISSON:
        return math.exp(k * math.log(n) - math.lgamma(k + 1) - n) if k else math.exp(-n)
    successes, failures, top = (k, n - k, n + 1) if kind == BINOMIAL else (n, k, n + k)
    log_choose = math.lgamma(top) - math.lgamma(top - k) - math.lgamma(k + 1) if k else 0.0
    return math.exp(log_choose + successes * math.log(p) + failures * math.log1p(-p))


@shared
def ratio(distribution: Distribution, k: float) -> float:
    """P(X = k + 1) / P(X = k)."""
    kind, n, p = distribution
    if kind == POISSON:
        return n / (k + 1)
    if kind == BINOMIAL:
        return (n - k) * p / ((k + 1) * (1 - p))
    return 1.0 if kind == INTEGERS else (n + k) * (1 - p) / (k + 1)


@shared
def support(distribution: Distribution) -> tuple[float, float, float]:
    """The first and last value of a truncated discrete distribution, and P(X = first)."""
    if distribution.kind == INTEGERS:
        return 0.0, distribution.n - 1, 1 / distribution.n
    first, last = count_at(distribution, 0.0), count_at(distribution, 1.0)
    return first, last, 1.0 if first == last else mass(distribution, first)


@shared
def wider_support(distribution: Distribution, tail: float) -> tuple[float, float, float]:
    """As `support`, with a binomial whole, and otherwise with every value likelier than `tail`."""
    kind, n, p = distribution
    varies = n > 0 and (kind == POISSON or 0 < p < 1)
    if kind == INTEGERS or not varies or (kind != BINOMIAL and tail >= TAIL):
        return support(distribution)
    if kind == BINOMIAL and min(p, 1 - p) ** n >= LEAST_MASS:
        return 0.0, n, mass(distribution, 0.0)
    first, last, _ = support(distribution)
    least, end = (LEAST_MASS, n) if kind == BINOMIAL else (tail, math.inf)
    first = _furthest(distribution, first, 0.0, least)
    return first, _furthest(distribution, last, end, least), mass(distribution, first)


@shared
def _furthest(distribution: Distribution, k: float, end: float, least: float) -> float:
    """The last value, from k towards `end`, whose mass is at least `least`."""
    stride = 2.0**40 if end > k else -(2.0**40)
    while abs(stride) >= 1:
        if abs(stride) <= abs(end - k) and mass(distribution, k + stride) >= least:
            k += stride
        stride /= 2
    return k
