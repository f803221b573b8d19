"""The noise of a `Problem`: one uniform for each draw that its step makes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import scipy

from edp_gym.aliases import Floats
from edp_gym.compiler.kernels import fuse
from edp_gym.draws import laws
from edp_gym.draws.laws import Law
from edp_gym.models.noise import NoiseLaw, Source

# Later draws in a step are shared too, but not stratified.
_MOST_DRAWS = 64
_LONGEST_LIST = 20_000


class DrawLaw(NoiseLaw):
    """Its points are as `Transforms` wants them.

    Args:
        usual: for each draw, the law whose quantile is worked out beforehand.
        questions: every (draw, law) that the step can meet, if that is known. Uniforms that no such
            law tells apart then become one point, so a backup averages over few.
    """

    def __init__(
        self, usual: Sequence[Law], questions: Sequence[tuple[int, Law]] | None = None
    ) -> None:
        self.usual, sources = list(usual), [Source()] * (len(usual) + 1)
        if questions is not None and all(slot < len(usual) for slot, _ in questions):
            cuts = [
                [_cuts(law) for slot, law in questions if slot == k] for k in range(len(sources))
            ]
            sources = list(map(_cells, cuts))
        super().__init__(sources)
        self.width = 2 * len(usual) + 1
        self._listed = {law: _listed(law) for law in self.usual if law.kind > laws.INTEGERS}

    def completed(self, points: Floats) -> Floats:
        ready = [self._quantiles(law, points[..., k]) for k, law in enumerate(self.usual)]
        return np.concatenate([points, np.stack(ready, axis=-1)], axis=-1)

    def _varied(self) -> list[int]:
        """The last source only seeds any further draws."""
        return [k for k in super()._varied() if k < len(self.usual)]

    def _quantiles(self, law: Law, u: Floats) -> Floats:
        """`laws.quantile` for an array."""
        if listed := self._listed.get(law):
            return np.asarray(listed[0] + listed[1].searchsorted(u, side="right"))
        if law.kind == laws.NORMAL:
            return np.asarray(scipy.special.ndtri(np.maximum(u, 2.0**-54)))
        if law.kind == laws.GAMMA and law.n:
            return -np.log1p(-u) if law.n == 1 else scipy.special.gammaincinv(law.n, u)
        if law.kind == laws.INTEGERS:
            return np.minimum(u * law.n // 1, law.n - 1)
        if law.kind == laws.UNIFORM:
            return u
        each = fuse(_each) if u.size > 1000 else _each
        return np.reshape(each(law, u.flatten()), u.shape)


def _each(law: Law, u: Floats) -> Floats:
    for k in range(len(u)):
        u[k] = laws.quantile(law, u[k])
    return u


def usual_laws(steps: Sequence[Sequence[Law]]) -> list[Law]:
    """The commonest law of each draw, among those that some steps asked for."""
    count = min(max(map(len, steps), default=0), _MOST_DRAWS)
    tallies = [Counter(asked[k] for asked in steps if k < len(asked)) for k in range(count)]
    return [tally.most_common(1)[0][0] for tally in tallies] or [Law(laws.UNIFORM, 0.0, 0.0)]


def _listed(law: Law) -> tuple[float, Floats] | None:
    first, last, _ = laws.support(law)
    return (first, _cuts(law)) if last - first < _LONGEST_LIST else None


def _cuts(law: Law) -> Floats:
    """The uniforms at which a discrete law's quantile steps up."""
    if law.kind == laws.BELOW:
        return np.array([law.n])
    first, last, mass = laws.support(law)
    masses = mass * np.cumprod([1.0, *(laws.ratio(law, k) for k in np.arange(first, last))])
    return np.cumsum(masses / masses.sum())[:-1]


def _cells(cuts: list[Floats]) -> Source:
    edges = np.unique(np.clip(np.concatenate([[0.0, 1.0], *cuts]), 0, 1))
    middles = np.minimum((edges[:-1] + edges[1:]) / 2, np.nextafter(edges[1:], 0))
    return Source.of(middles, np.diff(edges))
