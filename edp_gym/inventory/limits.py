"""The paper's newsvendor between level limits, by value iteration on the observed demands."""

import math

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.operators.piecewise import Piecewise
from edp_gym.inventory.demand import CONFIDENCE, RESAMPLES, Demand
from edp_gym.inventory.policy import OrderingPolicy
from edp_gym.inventory.terms import Terms
from edp_gym.models.newsvendor import NewsvendorModel
from edp_gym.models.noise import Noise, NoiseSource

# More distinct demands than this are summarised by quantiles, which trades accuracy for speed.
_MOST_POINTS = 1000


class WithinLimits(OrderingPolicy):
    method = "Solved exactly for the observed demands. Its long-run cost is simulated."

    def __init__(self, demand: Demand, terms: Terms, problem: NewsvendorModel) -> None:
        super().__init__(demand, terms)
        source, self._problem = NoiseSource(demand.history), problem
        assert source.support
        few = len(source.support[0]) <= _MOST_POINTS
        points, weights = source.support if few else source.strata(_MOST_POINTS)
        self._demands = Noise(points[:, None], weights, len(demand.history))
        self._solve(Discounted(terms.gamma))
        if (level := self._rule.order_up_to) is not None:
            self.reorder_point, self.order_up_to = (
                level - (demand.resolution == 1 and level % 1 == 0),
                level,
            )

    def _solve(self, criterion: Discounted) -> None:
        """Run value iteration until MacQueen's bounds are as close as pruning allows."""
        gamma, values, prune = criterion.gamma, self._problem.level_cost, 1e-4 * self._period_cost
        for _ in range(criterion.steps(1e-6)):
            before = values
            values, self._rule, _ = self._problem.backup(before, self._demands, gamma, prune)
            change = values.plus(Piecewise(before.x, -before.y))
            if np.ptp(change.y) <= 4 * prune:
                break
        # Any point of `change` would do. Pruning has not touched the levels that plans visit.
        shift = criterion.accumulated(gamma) * float(change(0))
        self._cost_to_go = Piecewise(values.x, values.y + shift)

    @property
    def _period_cost(self) -> float:
        """The order of magnitude of one period's cost."""
        holding, backorder, mean = (
            self.terms.holding_cost,
            self.terms.backorder_cost,
            self.demand.mean,
        )
        mismatch = min(holding, backorder) * float(self.demand.history.std())
        return max(self.terms.order_cost * mean + mismatch, 1e-3 * (holding + backorder) * mean)

    def __call__(self, stock: Floats, pipeline: Floats) -> Floats:
        return self._rule(stock)

    def __str__(self) -> str:
        return str(self._rule)

    def cost_curve(self, stocks: Floats, pipeline: Floats) -> Floats:
        return np.asarray(self._cost_to_go(stocks))

    def differs_from(self, other: OrderingPolicy, stock: float) -> bool:
        levels = np.append(
            np.linspace(self._problem.min_level, self._problem.max_level, 1000), stock
        )
        nothing, shelf = np.zeros((len(levels), 0)), self.terms.shelf(stock)
        gap = np.abs(self(levels, nothing) - other(levels, nothing)).max()
        same_form = (self.order_up_to is None) == (other.order_up_to is None)
        same_cost = math.isclose(
            self.expected_cost(shelf), other.expected_cost(shelf), rel_tol=2e-3
        )
        return bool(gap > 1e-3 * self.demand.history.max()) or not same_form or not same_cost

    def interval(self) -> tuple[float, float] | None:
        """The percentile interval, from solving again for each resample of the history."""
        if self.order_up_to is None:
            return None
        (points, weights, size), problem, gamma = self._demands, self._problem, self.terms.gamma
        prune, levels = 1e-2 * self._period_cost, []
        start = problem.backup(self._cost_to_go, self._demands, gamma, prune).cost_to_go
        for counts in np.random.default_rng(0).multinomial(size, weights, RESAMPLES):
            resample = Noise(points[counts > 0], counts[counts > 0] / size, size)
            values, level = start, math.inf
            for _ in range(20):  # the level settles long before the costs do
                values, rule, _ = problem.backup(values, resample, gamma, prune)
                finite = rule.targets[np.isfinite(rule.targets)]
                before, level = level, finite.max(initial=problem.min_level)
                if math.isclose(before, level):
                    break
            levels.append(level)
        tails = [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]
        low, high = np.quantile(levels, tails, method="inverted_cdf")
        return float(low), float(high)
