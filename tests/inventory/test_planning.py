from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from edp_gym.inventory import patterns
from edp_gym.inventory.planning import make_plan

COMMAND = "inventory sales.csv --order-cost 1 --holding-cost 0.5 --backorder-cost 4 --gamma 0.95"


def closed_form(history, c, h, b, gamma):
    """The order-up-to level and the cost from an empty shelf, where limits do not matter."""
    level = np.quantile(history, (b - c * (1 - gamma) / gamma) / (b + h), method="inverted_cdf")
    period = np.mean(c * history + np.maximum(h * (level - history), b * (history - level)))
    return level, c * level + gamma / (1 - gamma) * period


@pytest.mark.parametrize(
    ("costs", "gamma", "law"),
    [
        ((1, 0.5, 4), 0.95, stats.gamma(4, scale=2500)),
        ((50, 0.2, 1), 0.99, stats.gamma(4, scale=0.01)),  # tempted to have its backlog forgiven
        ((2, 0.1, 9), 0.999, stats.poisson(0.3)),
    ],
)
def test_the_default_limits_do_not_shape_the_answer(costs, gamma, law):
    history = law.rvs(101, random_state=0).astype(float)
    plan, (level, cost) = make_plan(history, costs, gamma, 0), closed_form(history, *costs, gamma)
    assert (plan.order_now, plan.expected_cost) == pytest.approx((level, cost), rel=1e-3)
    assert plan.interval[0] <= level <= plan.interval[1]
    assert not plan.warnings


def test_the_interval_is_the_bootstrap_of_the_critical_quantile():
    history = stats.gamma(4).rvs(200, random_state=1)
    ends = make_plan(history, (1, 0.5, 4), 0.95, 0).interval
    share, ranks = (4 - 0.05 / 0.95) / 4.5, np.sort(history).searchsorted(np.array(ends) - 1e-9) + 1
    # The resampled quantile is at most the kth value if enough draws fall on the first k.
    below = stats.binom.sf(np.ceil(200 * share) - 1, 200, np.array([ranks, ranks - 1]) / 200)
    error = 4 * np.sqrt(0.025 * 0.975 / 400)
    assert (below[1] - error < [0.025, 0.975]).all()
    assert (below[0] + error > [0.025, 0.975]).all()


def test_patterns_are_found_and_noise_is_not():
    rng, time = np.random.default_rng(0), np.arange(84)
    noise = rng.gamma(4, size=(300, 84))
    assert patterns.trend(noise[0] - time / 10) == "falling"
    assert patterns.season(noise[0] + 5 * (time % 7 > 4)) == 7
    assert patterns.season(noise[0] + 4 * np.sin(time * np.pi / 6) + time) == 12
    assert sum(bool(patterns.trend(row) or patterns.season(row)) for row in noise) <= 3  # 0.6 due


def test_the_command_in_words_and_as_json(cli):
    history = np.linspace(0.1, 19.9, 100)
    shuffled = np.random.default_rng(0).permutation(history)
    Path("sales.csv").write_text("Sold\n" + "\n".join(f"{x:.1f}" for x in shuffled) + "\nThe end")
    found = cli(COMMAND + " --stock -10 --json").json
    assert (found["column"], found["count"], found["mean"]) == ("Sold", 100, pytest.approx(10))
    assert (found["skipped"][0]["line"], found["warnings"]) == (102, [])
    assert (found["order_now"], found["expected_cost"]) == pytest.approx((27.5, 342.1), abs=0.05)
    words = cli(COMMAND + " --max-level 5").out
    assert "level limits shape the answer" in words
    assert "Skipped line 102" in words
    assert sorted(path.name for path in Path().glob("*.png")) == [
        "sales-plan-2.png",
        "sales-plan.png",
    ]
    assert "outside the level limits" in cli(COMMAND + " --max-level 5 --stock 6").err
    Path("sales.csv").write_text("Sold\n" + "\n".join(f"{x:.1f}" for x in history))
    assert "rising trend" in cli(COMMAND + " --max-level 100 --min-level -100").out


def test_a_backlog_that_is_cheaper_to_keep_is_never_filled():
    plan = make_plan(np.array([2.0] * 12), (100, 1, 1), 0.9, 0)
    assert (str(plan.solution.rule), plan.interval) == ("Never order.", None)
    assert plan.expected_cost == pytest.approx(2 * 0.9 / 0.1**2, rel=1e-3)
    assert "cheaper to carry" in plan.warnings[0]
