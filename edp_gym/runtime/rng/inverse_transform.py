"""The `rng` for sampling: its kth draw is an inverse transform of a noise point's kth uniform."""

import functools
from collections.abc import Callable

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.records import record, shared, typed
from edp_gym.runtime.rng.distributions import UNIFORM, Distribution, quantile
from edp_gym.runtime.rng.methods import RngMethods

_LOW_BITS = 2**63 - 1


@record
class InverseTransformRng(RngMethods):
    """An rng that turns the uniforms of one noise point into draws, by inverse transform.

    Most steps draw from the same distributions in every state, so a point caches those quantiles.

    Attributes:
        point: d uniforms, one more that seeds any further draws, and the d quantiles.
        usual: the d distributions of those quantiles, as rows.
        drawn: holds the number of draws so far.
    """

    __slots__ = ("drawn", "point", "usual")

    def __init__(self, drawn: Floats, point: Floats, usual: Floats) -> None:
        self.drawn, self.point, self.usual = drawn, point, usual

    def random(self) -> float:
        k, d = int(self.drawn[0]), len(self.usual)
        self.drawn[0] = k + 1
        return float(self.point[k]) if k < d else scrambled(self.point[d], k)

    def draw(self, distribution: Distribution) -> float:
        k, usual, u = int(self.drawn[0]), self.usual, self.random()
        d = len(usual)
        if (
            k < d
            and usual[k, 0] == distribution.kind
            and usual[k, 1] == distribution.n
            and usual[k, 2] == distribution.p
        ):
            return float(self.point[d + 1 + k])
        return quantile(distribution, u)


@overloaded
def multiply_add(a: int, b: int, c: int) -> int:
    """Modulo 2⁶³, for hashes. Compiled, it is unsigned, since signed overflow is undefined."""
    return (a * b + c) & _LOW_BITS


typed(multiply_add)(
    lambda a, b, c: (
        lambda a, b, c: np.int64(
            (np.uint64(a) * np.uint64(b) + np.uint64(c)) & np.uint64(_LOW_BITS)
        )
    )
)


@shared
def scrambled(seed: float, k: int) -> float:
    """The kth uniform of a stream, by a 63-bit multiply-and-shift hash."""
    x = multiply_add(k + 1, 0x1E3779B97F4A7C15, int(seed * 2.0**53))
    x = multiply_add(x ^ (x >> 30), 0x3F58476D1CE4E5B9, 0)
    x = multiply_add(x ^ (x >> 27), 0x14D049BB133111EB, 0)
    return ((x ^ (x >> 31)) >> 10) * 2.0**-53


class RecordingRng(RngMethods):
    """An rng, in Python, that records its uniforms and the distributions requested."""

    def __init__(self, next_uniform: Callable[[], float]) -> None:
        self._next_uniform = next_uniform
        self.uniforms: list[float] = []
        self.distributions: list[Distribution] = []

    @classmethod
    def replaying(cls, uniforms: list[float]) -> "RecordingRng":
        return cls(functools.partial(next, iter(uniforms), 0.5))

    def random(self) -> float:
        return self.draw(Distribution(UNIFORM, 0.0, 0.0))

    def draw(self, distribution: Distribution) -> float:
        self.distributions.append(distribution)
        self.uniforms.append(self._next_uniform())
        return quantile(distribution, self.uniforms[-1])
