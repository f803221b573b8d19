"""The noise of a `Problem`: one uniform for each draw that its step makes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import scipy

from edp_gym.aliases import Floats
from edp_gym.models.noise import NoiseDistribution, NoiseSource
from edp_gym.runtime.compiler.kernels import fuse
from edp_gym.runtime.rng import distributions
from edp_gym.runtime.rng.distributions import Distribution

# Later draws in a step are shared too, but not stratified.
_MOST_DRAWS = 64
_MAX_CDF_LENGTH = 20_000


class StepNoise(NoiseDistribution):
    """The distribution of a step's uniforms, in the layout that `InverseTransformRng` reads.

    Args:
        usual: for each draw, the distribution whose quantile is worked out beforehand.
        logged_draws: every (draw, distribution) that the step can meet, if that is known. Uniforms
            that none of these tells apart become one point, so a backup averages over few.
    """

    def __init__(
        self,
        usual: Sequence[Distribution],
        logged_draws: Sequence[tuple[int, Distribution]] | None = None,
    ) -> None:
        self.usual, sources = list(usual), [NoiseSource()] * (len(usual) + 1)
        if logged_draws is not None and all(slot < len(usual) for slot, _ in logged_draws):
            cuts = [
                [cuts_of(distribution) for slot, distribution in logged_draws if slot == k]
                for k in range(len(sources))
            ]
            sources = list(map(_cells, cuts))
        super().__init__(sources)
        self.width = 2 * len(usual) + 1
        self._cdfs = {
            distribution: _cdf_table(distribution)
            for distribution in self.usual
            if distribution.kind > distributions.INTEGERS
        }

    def completed(self, points: Floats) -> Floats:
        ready = [
            self._quantiles(distribution, points[..., k])
            for k, distribution in enumerate(self.usual)
        ]
        return np.concatenate([points, np.stack(ready, axis=-1)], axis=-1)

    def _varied(self) -> list[int]:
        """The last source only seeds any further draws."""
        return [k for k in super()._varied() if k < len(self.usual)]

    def _quantiles(self, distribution: Distribution, u: Floats) -> Floats:
        """`distributions.quantile` for an array."""
        if cdf := self._cdfs.get(distribution):
            return np.asarray(cdf[0] + cdf[1].searchsorted(u, side="right"))
        if distribution.kind == distributions.NORMAL:
            return np.asarray(scipy.special.ndtri(np.maximum(u, 2.0**-54)))
        if distribution.kind == distributions.GAMMA and distribution.n:
            return (
                -np.log1p(-u)
                if distribution.n == 1
                else scipy.special.gammaincinv(distribution.n, u)
            )
        if distribution.kind == distributions.BETA:
            return np.asarray(scipy.special.betaincinv(distribution.n, distribution.p, u))
        if distribution.kind == distributions.INTEGERS:
            return np.minimum(u * distribution.n // 1, distribution.n - 1)
        if distribution.kind == distributions.UNIFORM:
            return u
        each = fuse(_each) if u.size > 1000 else _each
        return np.reshape(each(distribution, u.flatten()), u.shape)


def _each(distribution: Distribution, u: Floats) -> Floats:
    for k in range(len(u)):
        u[k] = distributions.quantile(distribution, u[k])
    return u


def usual_distributions(steps: Sequence[Sequence[Distribution]]) -> list[Distribution]:
    """The commonest distribution of each draw, among those that some steps asked for."""
    count = min(max(map(len, steps), default=0), _MOST_DRAWS)
    tallies = [Counter(asked[k] for asked in steps if k < len(asked)) for k in range(count)]
    return [tally.most_common(1)[0][0] for tally in tallies] or [
        Distribution(distributions.UNIFORM, 0.0, 0.0)
    ]


def _cdf_table(distribution: Distribution) -> tuple[float, Floats] | None:
    first, last, _ = distributions.support(distribution)
    return (first, cuts_of(distribution)) if last - first < _MAX_CDF_LENGTH else None


def cuts_of(distribution: Distribution) -> Floats:
    """The uniforms at which a discrete distribution's quantile steps up."""
    if distribution.kind == distributions.BELOW:
        return np.array([distribution.n])
    first, last, mass = distributions.support(distribution)
    masses = mass * np.cumprod(
        [1.0, *(distributions.ratio(distribution, k) for k in np.arange(first, last))]
    )
    return np.cumsum(masses / masses.sum())[:-1]


def _cells(cuts: list[Floats]) -> NoiseSource:
    edges = np.unique(np.clip(np.concatenate([[0.0, 1.0], *cuts]), 0, 1))
    middles = np.minimum((edges[:-1] + edges[1:]) / 2, np.nextafter(edges[1:], 0))
    return NoiseSource.of(middles, np.diff(edges))
