"""Quantile and probability mass functions of the distributions behind every `rng` method."""

import math
from typing import NamedTuple

from edp_gym.compiler.records import shared
from edp_gym.compiler.special import betainc, betaincinv, gammaincinv, ndtri, pdtr
from edp_gym.draws.tails import LEAST_MASS, TAIL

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
