"""The empirical distribution of demand, and tests of its history for a trend or a season."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, special

from edp_gym.aliases import Floats, Ints

RESAMPLES, CONFIDENCE = 400, 0.95
# Grid points of lead-time demand, for a plan and for each resample. More are finer and slower.
_FINE, _COARSE = 2**14, 2**9
_TIE = 1e-10


class DemandDistribution(NamedTuple):
    """A discrete CDF. It may be truncated above, since costs need only the mean and lower part."""

    points: Floats
    cdf: Floats
    mean: float

    def quantile(self, share: float) -> float:
        return float(self.points[self.cdf[:-1].searchsorted(share - _TIE)])

    def expected_leftover(self, levels: Any) -> Any:
        """The expected leftover stock, E(level − D)⁺."""
        areas = np.append(0, np.cumsum(self.cdf[:-1] * np.diff(self.points)))
        return np.interp(levels, self.points, areas) + np.maximum(levels - self.points[-1], 0)


class Demand:
    """A demand history, as the empirical distribution of one period's demand.

    Attributes:
        resolution: the power of ten, from 1 down, of which every demand is a multiple, or else 0.
    """

    def __init__(self, history: Floats) -> None:
        self.history, self.mean = history, float(history.mean())
        self._values, counts = np.unique(history, return_counts=True)
        self._shares = counts / len(history)
        self._one = DemandDistribution(self._values, np.cumsum(counts) / len(history), self.mean)
        self._sums: dict[int, tuple[float, DemandDistribution]] = {}
        grains = (10.0**-k for k in range(4))
        self.resolution = next((g for g in grains if _is_whole(self._values / g)), 0.0)

    def step(self, span: float, most: int) -> float:
        """The least multiple of the resolution that crosses `span` in `most` steps."""
        needed = max(span, 1e-9 * self.mean) / most
        return self.resolution * math.ceil(needed / self.resolution) if self.resolution else needed

    def masses(self, step: float, size: int, offset: float = 0.0) -> Floats:
        """The probability masses on up to `size` multiples of `step`, with larger demands last.

        A demand between two is shared between them, which keeps the mean.
        """
        indices = np.minimum(np.round((self._values - offset) / step, 9), size - 1)
        lower, share = np.floor(indices).astype(np.int64), indices % 1
        masses = np.bincount(lower, self._shares * (1 - share), lower[-1] + 2)
        masses += np.bincount(lower + 1, self._shares * share)
        return np.asarray(np.trim_zeros(masses, "b"), float)

    def total_over(self, periods: int, top: float) -> DemandDistribution:
        """The distribution of the total demand of `periods` periods, valid up to `top`."""
        if periods <= 1:
            return self._one if periods else DemandDistribution(np.zeros(1), np.ones(1), 0.0)
        reach, distribution = self._sums.get(periods, (-math.inf, self._one))
        if not top <= reach <= max(4 * top, _FINE * self.resolution):
            points, masses = self._lattice(periods, reach := 1.25 * abs(top), _FINE)
            distribution = DemandDistribution(
                points, _cdf_of_sum(masses, periods, len(points)), periods * self.mean
            )
            self._sums[periods] = reach, distribution
        return distribution

    def quantile(self, periods: int, share: float) -> float:
        return self.total_over(periods, self._quantile_bound(periods, share)).quantile(share)

    def interval(self, periods: int, share: float) -> tuple[float, float]:
        """The percentile bootstrap of `quantile`. For one period, it needs no resamples."""
        size, tails = len(self.history), np.array([1 - CONFIDENCE, 1 + CONFIDENCE]) / 2
        if periods == 1:
            needed = max(math.ceil(size * (share - _TIE)), 1)
            low, high = self._values[
                special.bdtrc(needed - 1, size, self._one.cdf).searchsorted(tails)
            ]
            return float(low), float(high)
        level, least = self.quantile(periods, share), periods * self._values[0]
        top, ends = max(2 * level - least, self._quantile_bound(periods, share)), list[float]()
        while len(ends) < 2:  # an end that lies past the top is sought again, on a coarser lattice
            points, masses = self._lattice(periods, top, _COARSE)
            resamples = np.random.default_rng(0).multinomial(size, masses, RESAMPLES) / size
            indices = (_cdf_of_sum(resamples, periods, len(points)) < share - _TIE).sum(axis=1)
            ends_of_bins = np.quantile(indices, tails[len(ends) :], method="inverted_cdf").astype(
                int
            )
            last = top >= periods * self._values[-1]
            ends += points[
                ends_of_bins.clip(0, len(points) - 1)[last | (ends_of_bins < len(points))]
            ].tolist()
            top = least + 8 * (points[-1] - least) + self.mean / 100
        return min(ends[0], level), max(ends[1], level)

    def _quantile_bound(self, periods: int, share: float) -> float:
        """An upper bound on `quantile`, from the distribution of the largest period's demand."""
        return periods * self._one.quantile(share ** (1 / periods))

    def _lattice(self, periods: int, top: float, most: int) -> tuple[Floats, Floats]:
        least = self._values[0]
        span = max(min(top, periods * self._values[-1]) - periods * least, 0)
        size = math.ceil(span / (step := self.step(span, most))) + periods + 1
        points = periods * least + step * np.arange(size)
        return points.round(9) if self.resolution else points, self.masses(step, size + 1, least)


def _is_whole(numbers: Floats) -> bool:
    return bool(np.abs(numbers - numbers.round()).max() < 1e-7) and numbers.max() >= 1


def _cdf_of_sum(masses: Floats, periods: int, size: int) -> Floats:
    """The first `size` values of the distribution function of a sum, along the last axis."""
    length, total = fft.next_fast_len(2 * size, real=True), masses[..., :size]
    single = fft.rfft(total, length)
    for k, digit in enumerate(f"{periods:b}"[1:]):
        total = fft.irfft((fft.rfft(total, length) if k else single) ** 2, length)[..., :size]
        if digit == "1":
            total = fft.irfft(fft.rfft(total, length) * single, length)[..., :size]
    return np.cumsum(total.clip(0), axis=-1)


# A pattern is reported below this p-value, if it explains this share of the variance. Stricter
# values give fewer false alarms, and miss weaker patterns.
_SIGNIFICANCE, _SHARE = 1e-3, 0.1
_LONGEST_SEASON = 366


def trend(history: Floats) -> str | None:
    """The trend, "rising" or "falling", by Spearman's correlation with time."""
    if (n := len(history)) < 8 or not np.ptp(history):
        return None
    correlation = np.corrcoef(np.arange(n), _ranks(history))[0, 1]
    share = min(correlation**2, 1 - 1e-12)
    if share < _SHARE or special.fdtrc(1, n - 2, (n - 2) * share / (1 - share)) > _SIGNIFICANCE:
        return None
    return "rising" if correlation > 0 else "falling"


def season(history: Floats) -> int | None:
    """The most significant seasonal period, by an F-test after removing a quadratic trend."""
    if (n := len(history)) < 12:
        return None
    ranks, powers = _ranks(history) / n, np.vander(np.linspace(-1, 1, n), 3)
    residuals = ranks - powers @ np.linalg.solve(powers.T @ powers, powers.T @ ranks)
    if (total := residuals @ residuals) < 1e-12:
        return None
    tried = periods = np.arange(2, min(n // 2, _LONGEST_SEASON) + 1)
    for between in (_most_between, _between):  # the quick bound rules out nearly all periods
        shares, dof = np.minimum(between(residuals, periods) / total, 1 - 1e-9), n - periods - 2
        ratios = shares / (periods - 1) / ((1 - shares) / dof)
        p_values = special.fdtrc(periods - 1, dof, ratios)
        clear = (p_values * len(tried) < _SIGNIFICANCE) & (shares - (periods - 1) / n > _SHARE)
        if not len(periods := periods[clear]):
            return None
    return int(periods[np.lexsort((-ratios[clear], p_values[clear]))[0]])


def _ranks(history: Floats) -> Floats:
    """Ties share their mean rank. SciPy's and pandas' overhead would add much to a plan's time."""
    _, places, counts = np.unique(history, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(counts) - (counts - 1) / 2)[places])


def _between(values: Floats, periods: Ints) -> Floats:
    """For each period, the sum of squares between its phases."""
    phases = (np.arange(len(values)) % period for period in periods)
    return np.array(
        [np.bincount(phase, values) ** 2 @ (1 / np.bincount(phase)) for phase in phases]
    )


def _most_between(values: Floats, periods: Ints) -> Floats:
    """A bound on that. The phases' squared sums add up to the autocorrelation at whole periods."""
    n = len(values)
    lagged = fft.irfft(np.abs(fft.rfft(values, 2 * n)) ** 2)
    counts = (n - 1) // periods
    starts = np.cumsum(counts) - counts
    lags = np.repeat(periods, counts) * (np.arange(counts.sum()) - np.repeat(starts, counts) + 1)
    return np.asarray((lagged[0] + 2 * np.add.reduceat(lagged[lags], starts)) / (n // periods))
