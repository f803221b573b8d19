"""Noise distributions, the weighted points that a backup averages, and fixed points for checks.

They come from no generator, since a saved agent holds what they gave.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.runtime.rng.distributions import LEAST_MASS, TAIL

SCHEMES = ("iid", "stratified")
# The most points that are enumerated, and the most that keep even their least likely combinations.
_LARGEST_SUPPORT, _SMALL_SUPPORT = 5_000_000, 10_000
# Strata that divide more sources than this are too wide to reduce the variance.
_MAX_STRATIFIED = 6


class Noise(NamedTuple):
    """Points (m, d) with weights that sum to 1. They stand for `draws` samples."""

    points: Floats
    weights: Floats
    draws: int


def uniforms(rng: np.random.Generator, shape: tuple[int, ...], scheme: str) -> Floats:
    """Uniforms of shape (..., n, d). Stratified, each column has one in each nth of [0, 1)."""
    u = rng.random(shape)
    if scheme == "stratified":
        strata = np.broadcast_to(np.arange(shape[-2])[:, None], shape)
        u = np.minimum((rng.permuted(strata, axis=-2) + u) / shape[-2], np.nextafter(1, 0))
    return u


def in_cells(rng: np.random.Generator, n: int, dimension: int, cut: Sequence[int]) -> Floats:
    """Independent uniforms, one in each of n equal cells of the cube, with neighbours together.

    Only the columns in `cut` are divided. Several take a grid for each binary digit of n.
    """
    u, first = rng.random((n, dimension)), 0
    if len(cut) == 1:
        u[:, cut[0]] = (u[:, cut[0]] + np.arange(n)) / n
    for bits in range(n.bit_length()) if len(cut) > 1 else ():
        cells, rows = np.arange(n & 1 << bits), u[first : first + (n & 1 << bits)]
        for k, column in enumerate(cut):
            levels = 2 ** ((bits + len(cut) - 1 - k) // len(cut))
            cells, level = np.divmod(cells, levels)
            there_and_back = np.where(cells % 2, levels - 1 - level, level)
            rows[:, column] = (rows[:, column] + there_and_back) / levels
        first += len(rows)
    return np.minimum(u, np.nextafter(1, 0))


def merge(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Join equal points and add their weights."""
    order = np.lexsort(points.T[::-1])
    return _merge_neighbours(points[order], weights[order])


def _merge_neighbours(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    first = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=1)))
    return points[first], np.add.reduceat(weights, first)


class NoiseSource:
    """One source of noise: a SciPy distribution, observed values, or None for a uniform."""

    def __init__(self, distribution: Any = None, name: str = "noise") -> None:
        self.name, self._distribution = name, distribution
        self._inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        self.support: tuple[Floats, Floats] | None = None
        if self._inverse is not None:
            self._check_distribution()
            self.support = _discrete_support(distribution, self._inverse, TAIL)
        elif distribution is not None:
            observed = validation.finite_array(name, distribution)
            if observed.ndim != 1 or not observed.size:
                raise ModelError(
                    f"{name} must be a SciPy distribution or a non-empty 1-D array of observed "
                    f"values, not shape {observed.shape}. Give several sources as a list."
                )
            values, counts = np.unique(observed, return_counts=True)
            self.support = values, counts / counts.sum()
        if self.support is not None:
            self._cdf = np.cumsum(self.support[1])[:-1]

    @classmethod
    def of(cls, values: Floats, masses: Floats) -> "NoiseSource":
        source = cls()
        source.support, source._cdf = (values, masses), np.cumsum(masses)[:-1]
        return source

    def _check_distribution(self) -> None:
        try:
            median = self._inverse(0.5) if self._inverse else None
        except TypeError:
            median = None
        if median is None or np.ndim(median) or not np.isfinite(median):
            raise ModelError(
                f"{self.name} must be one SciPy distribution with valid scalar parameters, such "
                "as scipy.stats.poisson(3). Give several sources as a list."
            )

    def support_to(self, tail: float) -> tuple[tuple[Floats, Floats] | None, bool]:
        """The support, whole if it is finite and otherwise up to this tail; and if it is whole."""
        distribution = self._distribution
        if not self._inverse or hasattr(getattr(distribution, "dist", distribution), "xk"):
            return self.support, True
        finite = bool(np.isfinite(distribution.support()).all())
        return _discrete_support(
            distribution, self._inverse, LEAST_MASS if finite else tail
        ), finite

    def strata(self, n: int) -> tuple[Floats, Floats]:
        """The middles of n equally likely parts of the distribution, with their weights."""
        return self.quantile((np.arange(n) + 0.5) / n), np.full(n, 1 / n)

    def quantile(self, u: Floats) -> Floats:
        if self.support is not None:
            return self.support[0][self._cdf.searchsorted(u, side="right")]
        if self._inverse is None:
            return u
        return np.asarray(self._inverse(np.maximum(u, 2.0**-54)), dtype=np.float64)


def _discrete_support(distribution: Any, inverse: Any, tail: float) -> tuple[Floats, Floats] | None:
    family = getattr(distribution, "dist", distribution)
    if hasattr(family, "xk"):
        values = np.asarray(family.xk + (distribution.support()[0] - family.xk.min()), dtype=float)
        return values[family.pk > 0], family.pk[family.pk > 0] / family.pk.sum()
    if not any(
        kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in type(family).mro()
    ):
        return None
    # Doubling out from the median, since SciPy's quantiles are slow far into a heavy tail.
    median, reach = float(inverse(0.5)), 32
    while reach <= 2**17:
        values = median + np.arange(-reach, reach + 1.0)
        masses = distribution.pmf(values)
        if masses[[0, -1]].max() * reach < tail and abs(masses.sum() - 1) < 1e-9:
            keep = (np.cumsum(masses) > tail) & (np.cumsum(masses[::-1])[::-1] > tail)
            keep &= masses > 0
            return values[keep], masses[keep] / masses[keep].sum()
        reach *= 4
    return None


class NoiseDistribution:
    """Independent sources, one for each entry of a step function's `w`."""

    def __init__(self, noise: Any = None) -> None:
        several = isinstance(noise, list | tuple) and not all(map(np.isscalar, noise))
        distributions = noise if several else [noise]
        self.sources = [
            distribution if isinstance(distribution, NoiseSource) else NoiseSource(distribution)
            for distribution in distributions
        ]
        self.dimension = self.width = len(self.sources)  # of the uniforms, and of a point
        self.support_size = _size([source.support for source in self.sources])

    def quantiles(self, u: Floats) -> Floats:
        """Map uniforms of shape (..., dimension) to noise."""
        return self.completed(self._of_sources(u))

    def _of_sources(self, u: Floats) -> Floats:
        points = np.empty(u.shape)
        for column, source in enumerate(self.sources):
            points[..., column] = source.quantile(u[..., column])
        return points

    def completed(self, points: Floats) -> Floats:
        """The sources' values, as the step function wants them."""
        return points

    def draw(self, n: int, rng: np.random.Generator, scheme: str = "iid") -> Noise:
        validation.require_memory(40 * n * self.dimension, f"n={n:,}", "Use a smaller n.")
        points = self._of_sources(uniforms(rng, (n, self.dimension), scheme))
        counts = np.ones(n)
        if self.support_size < math.inf:
            points, counts = merge(points, counts)
        return Noise(self.completed(points), counts / n, n)

    def draw_in_order(self, n: int, rng: np.random.Generator) -> Noise:
        """As `Model.draw_in_order`."""
        points = self._of_sources(
            in_cells(rng, n, self.dimension, self._varied()[:_MAX_STRATIFIED])
        )
        points, counts = _merge_neighbours(points, np.ones(n))
        return Noise(self.completed(points), counts / n, n)

    def _varied(self) -> list[int]:
        return [
            k for k, one in enumerate(self.sources) if not one.support or len(one.support[0]) > 1
        ]

    @functools.cached_property
    def full_support(self) -> Noise | None:
        """The distribution that is sampled, as weighted points, if it can be enumerated."""
        return self._product([source.support for source in self.sources], TAIL)

    def support_to(self, tail: float) -> tuple[Noise | None, bool]:
        """As `full_support`, but further into the tails; and whether nothing at all is cut."""
        supports, whole = zip(*(source.support_to(tail) for source in self.sources), strict=True)
        keeps_corners = self.dimension == 1 or _size(supports) <= _SMALL_SUPPORT
        return self._product(supports, 0 if keeps_corners else tail), all(whole) and keeps_corners

    def _product(self, supports: Sequence[Any], tail: float) -> Noise | None:
        if _size(supports) > _LARGEST_SUPPORT:
            return None
        axes = np.meshgrid(*(values for values, _ in supports), indexing="ij")
        points = np.stack([axis.ravel() for axis in axes], axis=1)
        weights = functools.reduce(np.multiply.outer, (masses for _, masses in supports)).ravel()
        if self.dimension > 1:  # most corners of a product of tails are below rounding error
            order = np.argsort(weights, kind="stable")
            keep = np.sort(order[np.cumsum(weights[order]) > tail])
            points, weights = points[keep], weights[keep]
        return Noise(self.completed(points), weights / weights.sum(), 0)


def _size(supports: Sequence[Any]) -> float:
    return math.prod(math.inf if support is None else len(support[0]) for support in supports)


_GOLDEN = (5**0.5 - 1) / 2
_TAILS = np.array([1e-15, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2])


def scattered(count: int, stream: int = 0) -> Floats:
    """A low-discrepancy sequence in (0, 1), in another order for each stream."""
    return np.asarray(np.arange(1, count + 1) * (_GOLDEN + np.sqrt(2 + 4 * stream)) % 1)


def probe_noise(distribution: NoiseDistribution, count: int) -> Noise:
    """Each source's support, or its body and both tails, alone and with the others' ends."""
    columns = []
    for k, source in enumerate(distribution.sources):
        body = max(count - 2 * len(_TAILS), 4)
        values = source.quantile(np.concatenate([_TAILS, scattered(body), 1 - _TAILS]))
        if source.support is not None and len(source.support[0]) <= len(values):
            values = np.resize(source.support[0], len(values))
        mixed = values[np.argsort(scattered(len(values), k))]
        columns.append(np.append(mixed, [values.min(), values.max()]))
    points, weights = merge(np.stack(columns, axis=1), np.ones(len(columns[0])))
    return Noise(distribution.completed(points), weights / weights.sum(), 0)


def probe_pairs(feasible: Bools, count: int) -> Ints:
    """All the feasible pairs, or about `count` from all over, with the first and last states'."""
    pairs = np.flatnonzero(feasible) if feasible.size <= 64 * count else _some(feasible, 4 * count)
    if len(pairs) <= count:
        return pairs
    ends = np.arange(-(count // 8), count // 8)
    return np.unique(
        pairs[np.append(ends, (scattered(count - len(ends)) * len(pairs)).astype(int))]
    )


def _some(feasible: Bools, count: int) -> Ints:
    """The feasible pairs of some states, without enumerating those of all."""
    n_states, n_actions = feasible.shape
    wanted = max(64, count // n_actions)
    states = np.unique(np.append([0, n_states - 1], (scattered(wanted) * n_states).astype(int)))
    rows, actions = np.nonzero(feasible[states])
    return np.asarray(states[rows] * n_actions + actions)


def summary(*arrays: Any) -> Floats:
    """A checksum of each array, which a change to any entry would move."""
    flat = [np.ravel(array).astype(float) for array in arrays]
    return np.array([(np.cbrt(x) * scattered(len(x), 9)).sum() for x in flat])
