import numpy as np
import pytest
from scipy import stats

from edp_gym.models.noise import NoiseDistribution


def test_stratified_draws_put_one_point_in_each_stratum_of_each_source():
    points = (
        NoiseDistribution([None, stats.norm()])
        .draw(50, np.random.default_rng(0), "stratified")
        .points
    )
    strata = np.floor(50 * np.stack([points[:, 0], stats.norm.cdf(points[:, 1])]))
    assert (np.sort(strata) == np.arange(50)).all()
    assert abs(np.corrcoef(strata)[0, 1]) < 4 / np.sqrt(50)


def test_duplicate_draws_are_merged_into_weights():
    noise = NoiseDistribution([3, 3, 3, 8]).draw(400, np.random.default_rng(0), "stratified")
    assert (noise.points.tolist(), noise.weights.tolist()) == ([[3], [8]], [0.75, 0.25])


@pytest.mark.parametrize(
    "distribution",
    [
        stats.poisson(4),
        stats.poisson(5000),
        stats.nbinom(3, 0.2, loc=-2),
        stats.dlaplace(0.5),
        stats.rv_discrete(values=([0.5, 2], [0.2, 0.8]))(loc=1),
    ],
)
def test_the_full_support_has_the_laws_moments(distribution):
    points, weights, *_ = NoiseDistribution(distribution).full_support
    assert weights @ points[:, 0] == pytest.approx(distribution.mean(), abs=1e-8)
    assert weights @ (points[:, 0] - distribution.mean()) ** 2 == pytest.approx(
        distribution.var(), rel=1e-8
    )


def test_a_heavy_tail_is_sampled_but_not_listed():
    distribution = NoiseDistribution(stats.yulesimon(1.5))
    assert distribution.full_support is None
    ones = np.mean(distribution.draw(400, np.random.default_rng(0), "stratified").points == 1)
    assert ones == pytest.approx(0.6, abs=1 / 400)
