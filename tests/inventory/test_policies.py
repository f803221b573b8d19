"""Each kind of policy, against published values and against solvers that share no code with it."""

import numpy as np
import pytest
from scipy import stats

from edp_gym import Problem, solve
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.inventory import lost_sales
from edp_gym.inventory.backorders import with_backorders
from edp_gym.inventory.demand import Demand
from edp_gym.inventory.limits import WithinLimits
from edp_gym.inventory.policy import OrderingPolicy, simulate
from edp_gym.inventory.terms import Terms
from edp_gym.models.newsvendor import NewsvendorModel

AVERAGE = criterion_of(average=True)


def poisson(mean, size=400_000):
    """Demands whose frequencies are Poisson's, as nearly as that many can be."""
    return Demand(
        np.repeat(np.arange(99.0), np.round(size * stats.poisson.pmf(range(99), mean)).astype(int))
    )


@pytest.mark.parametrize(
    ("mean", "levels", "cost"),
    [(10, (6, 40), 35.02156), (22, (16, 68), 51.63230), (23, (17, 52), 52.75674)],
)
def test_zheng_and_federgruens_policies(mean, levels, cost):
    policy = with_backorders(poisson(mean), Terms(0, 1, 9, AVERAGE, fixed_cost=64))
    assert (policy.reorder_point, policy.order_up_to) == levels
    assert policy.long_run().cost == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize(
    ("penalty", "lead_time", "fixed_cost", "cost"),
    [(4, 1, 0, 4.0407), (9, 3, 0, 6.5314), (14, 2, 5, 11.4631)],
)
def test_published_lost_sales(penalty, lead_time, fixed_cost, cost):
    terms = Terms(0, 1, penalty, AVERAGE, fixed_cost, lead_time, lost_sales=True)
    policy = lost_sales.with_lost_sales(poisson(5), terms)
    assert policy.long_run().cost == pytest.approx(cost, abs=1e-3)
    assert OrderingPolicy.long_run(policy) == pytest.approx(policy.long_run(), rel=5e-3)


HISTORY = np.array([0.0, 1, 1, 3])


@pytest.mark.parametrize(
    ("lead_time", "fixed_cost", "lost"), [(2, 0, False), (2, 6, False), (0, 6, True), (2, 0, True)]
)
def test_the_discounted_cost_is_that_of_the_whole_state(lead_time, fixed_cost, lost):
    """Here the state has the stock and the order that is due, and no position."""
    lowest = 0 if lost else -25

    def step(state, order, rng):
        net = state.stock + order * (lead_time == 0) - HISTORY[rng.integers(4)]
        cost = order + fixed_cost * (order > 0) + 0.9 * max(0.5 * net, -6 * net)
        return (min(max(net, lowest) + state.due, 25), order * (lead_time > 0)), -cost

    best = solve(
        Problem(step, {"stock": range(lowest, 26), "due": range(14)}, range(14)),
        gamma=0.9,
        verbose=False,
    )
    terms = Terms(1, 0.5, 6, criterion_of(0.9), fixed_cost, lead_time, lost)
    demand = Demand(HISTORY)
    policy = (
        lost_sales.with_lost_sales(demand, terms, 5) if lost else with_backorders(demand, terms)
    )
    for stock, due in [(0, 0), (2, 1), (1, 3), (0, 5), *[(-2, 0), (14, 2)] * (not lost)]:
        shelf = terms.shelf(stock, [due] if lead_time else [])
        state = stock, due * (lead_time > 0)
        assert policy.order(shelf) == best.predict(state)[0]
        assert policy.expected_cost(shelf) == pytest.approx(
            terms.closing_cost(stock) - best.value(state), rel=1e-5
        )


@pytest.mark.parametrize(
    ("costs", "gamma", "distribution"),
    [
        ((1, 0.5, 4), 0.95, stats.gamma(4, scale=2500)),
        ((50, 0.2, 1), 0.99, stats.gamma(4, scale=0.01)),
        ((2, 0.1, 9), 0.999, stats.poisson(0.3)),
        ((100, 1, 1), 0.9, stats.poisson(2)),  # never ordering is best
    ],
)
def test_the_closed_form_is_the_papers_value_iteration(costs, gamma, distribution):
    history, terms = (
        distribution.rvs(101, random_state=0).astype(float),
        Terms(*costs, criterion_of(gamma)),
    )
    top, demand = history.max(), Demand(history)
    iterated = WithinLimits(demand, terms, NewsvendorModel(*costs, -100 * top, 4 * top))
    policy = with_backorders(demand, terms)
    for shelf in map(terms.shelf, (-top, 0, 3.3 * top)):
        assert policy.order(shelf) == pytest.approx(iterated.order(shelf), rel=1e-3)
        assert policy.expected_cost(shelf) == pytest.approx(iterated.expected_cost(shelf), rel=1e-3)


@pytest.mark.parametrize(
    "distribution", [stats.lognorm(1.5, scale=700), stats.poisson(0.2), stats.norm(900, 5)]
)
@pytest.mark.parametrize(("lead_time", "fixed_cost"), [(0, 0), (6, 0), (3, 30)])
def test_the_long_run_scores_are_what_playing_gives(distribution, lead_time, fixed_cost):
    demand = Demand(distribution.rvs(500, random_state=0).astype(float))
    policy = with_backorders(demand, Terms(1, 0.5, 9, AVERAGE, fixed_cost * demand.mean, lead_time))
    # 800,000 periods, in which every demand comes equally often, leave an error below 0.4%.
    assert OrderingPolicy.long_run(policy) == pytest.approx(policy.long_run(), rel=0.016)


def test_steady_demand_gives_the_economic_order_quantity():
    policy = with_backorders(Demand(np.full(20, 5.0)), Terms(0, 1, 99, AVERAGE, fixed_cost=250))
    assert policy.order_up_to == 50
    assert policy.long_run() == pytest.approx((25 + 22.5, 1))


def test_one_huge_order_does_not_blur_the_level():
    history = np.append(np.tile([8.0, 10, 12], 300), 1e9)
    # The sum of three is at most 32 in 23 of 27 cases, and at most 34 in 26.
    assert with_backorders(Demand(history), Terms(0, 1, 9, AVERAGE, lead_time=2)).order_up_to == 34


@pytest.mark.parametrize("periods", [1, 3])
def test_the_interval_is_the_bootstrap_of_the_critical_quantile(periods):
    rng = np.random.default_rng(0)
    history = rng.gamma(4, size=100)
    levels = [
        np.quantile(rng.choice(rng.choice(history, 100), (5000, periods)).sum(axis=1), 0.885)
        for _ in range(1000)
    ]
    low, high = Demand(history).interval(periods, 0.885)
    error = 4 * np.sqrt(0.025 * 0.975 * (1 / 400 + 1 / 1000))
    for end, share in ((low, 0.025), (high, 0.975)):
        assert (
            np.mean(np.less(levels, end - 1e-9)) - error
            < share
            < np.mean(np.less(levels, end + 1e-9)) + error
        )


def test_large_demands_with_lost_sales_go_in_lots():
    demand = Demand(stats.gamma(3, scale=400).rvs(300, random_state=0).round())
    policy = lost_sales.with_lost_sales(demand, Terms(0, 1, 4, AVERAGE, lost_sales=True))
    # With no lead time, that is the newsvendor.
    level, history = np.quantile(demand.history, 0.8, method="inverted_cdf"), demand.history
    assert "in lots of" in policy.method
    assert policy.order_up_to == pytest.approx(level, rel=0.01)
    assert policy.long_run().cost == pytest.approx(
        np.maximum(level - history, 4 * (history - level)).mean(), rel=2e-3
    )


@pytest.mark.long
def test_a_long_lead_time_is_fitted_and_beats_the_best_base_stock(monkeypatch):
    monkeypatch.setattr("edp_gym.agents.fitted_evi._ITERATIONS", 12)
    policy = lost_sales.with_lost_sales(poisson(5), Terms(0, 1, 4, AVERAGE, 0, 10, lost_sales=True))
    assert "FittedEVI" in policy.method
    assert 4.9 < policy.long_run().cost < 5.873


TWELVE = np.array([3.0, 7, 4, 9, 0, 5, 6, 2, 8, 5, 1, 6])


def test_a_wide_search_is_narrowed_to_whole_units():
    """The figures are from policy iteration on every whole position."""
    terms = Terms(0, 0.001, 30, criterion_of(0.99), fixed_cost=5000, lead_time=1)
    policy = with_backorders(Demand(TWELVE), terms)
    assert (policy.reorder_point, policy.order_up_to) == (8, 2217)
    assert policy.expected_cost(terms.shelf()) == pytest.approx(5355, abs=1)


def test_the_size_of_an_outlier_changes_no_reorder_point():
    terms, history = Terms(1, 0.5, 4, AVERAGE, fixed_cost=20), np.tile(TWELVE, 5)
    found = {str(with_backorders(Demand(np.append(history, x)), terms)) for x in (1e3, 1e9)}
    assert len(found) == 1


def test_the_interval_reaches_a_rare_large_demand():
    """Three periods have the 1,000 with a chance over 1/9 if a resample has it thrice, as 8% do."""
    assert Demand(np.append(np.tile(TWELVE, 5), 1000)).interval(3, 8 / 9)[1] > 1000


def test_interest_alone_bounds_an_order():
    policy = with_backorders(Demand(np.full(9, 5.0)), Terms(1, 0, 4, criterion_of(0.99), 20))
    periods = min(range(1, 99), key=lambda n: (20 + 5 * n) / (1 - 0.99**n))
    assert policy.order_up_to == 5 * periods
    assert policy.long_run().cost == pytest.approx(5 + 20 / periods)


def test_a_glut_with_lost_sales_runs_down():
    terms = Terms(1, 0.5, 6, criterion_of(0.9999), lost_sales=True)
    times, policy = np.arange(4000), lost_sales.with_lost_sales(Demand(np.full(9, 5.0)), terms)
    expected = 0.9999**times @ (0.5 * (20_000 - 5 * times)) + 0.9999**4000 * 5 / 1e-4
    assert policy.expected_cost(terms.shelf(20_000)) == pytest.approx(expected, rel=1e-4)
    assert policy.order(terms.shelf(2.4)) == pytest.approx(2.6)


def test_a_rare_sale_is_not_worth_stocking():
    demand = Demand(np.append(np.zeros(19), 7 * np.pi))
    policy = lost_sales.with_lost_sales(demand, Terms(0, 1, 4, AVERAGE, 0, 1, lost_sales=True))
    assert (str(policy), policy.method[:14]) == ("Never order.", "Solved exactly")
    assert policy.long_run().cost == pytest.approx(4 * demand.mean)


@pytest.mark.parametrize("lead_time", [0, 1, 4])
@pytest.mark.parametrize("fixed_cost", [0, 30])
def test_one_path_is_replayed_as_it_is_among_several(lead_time, fixed_cost):
    terms = Terms(1, 0.5, 4, AVERAGE, fixed_cost, lead_time)
    demands = np.random.default_rng(0).poisson(6, (80, 2)).astype(float)
    policy, shelf = with_backorders(Demand(demands[:, 1]), terms), terms.shelf(40, [])
    if lead_time > 1:
        shelf = terms.shelf(40, [3, 0, 9])
    alone, among = (simulate(policy, terms, shelf, own) for own in (demands[:, :1], demands))
    assert alone.purchases.any()
    for one, several in zip(alone, among, strict=True):
        np.testing.assert_array_equal(one[..., 0], several[..., 0])
