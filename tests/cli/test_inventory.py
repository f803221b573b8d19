"""`edp-gym inventory`, for one series and for many."""

import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from edp_gym.inventory import demand

COSTS = "inventory sales.csv --order-cost 1 --holding-cost 0.5 --backorder-cost 4"
COMMAND = COSTS + " --gamma 0.95"


def write(**series):
    days = (datetime.date(2024, 1, 1) + datetime.timedelta(days=k) for k in range(10**4))
    rows = (
        f"{day},{name},{x}"
        for day, own in zip(days, zip(*series.values(), strict=True), strict=False)
        for name, x in zip(series, own, strict=True)
    )
    Path("sales.csv").write_text("\n".join(["date,item,sales", *rows]))


def test_patterns_are_found_and_noise_is_not():
    rng, time = np.random.default_rng(0), np.arange(84)
    noise = rng.gamma(4, size=(300, 84))
    assert demand.trend(noise[0] - time / 10) == "falling"
    assert demand.season(noise[0] + 5 * (time % 7 > 4)) == 7
    assert demand.season(noise[0] + 4 * np.sin(time * np.pi / 6) + time) == 12
    assert sum(bool(demand.trend(row) or demand.season(row)) for row in noise) <= 3  # 0.6 due


def test_a_trend_is_found_when_scipy_finds_it_despite_ties():
    time, verdicts = np.arange(60), set()
    for row in np.random.default_rng(0).poisson(2 + time / 25, (100, 60)):
        found = stats.spearmanr(time, row)
        verdicts.add(clear := bool(found.pvalue <= 1e-3))
        assert demand.trend(row) == ("rising" if clear else None)
    assert verdicts == {True, False}


def test_the_command_in_words_and_as_json(cli):
    history = np.linspace(0.1, 19.9, 100)
    shuffled = np.random.default_rng(0).permutation(history)
    Path("sales.csv").write_text("Sold\n" + "\n".join(f"{x:.1f}" for x in shuffled) + "\nThe end")
    found = cli(COMMAND + " --stock -10 --json").json
    assert (found["column"], found["count"], found["mean"]) == ("Sold", 100, pytest.approx(10))
    assert (found["skipped"][0]["line"], found["warnings"]) == (102, [])
    assert (found["order_now"], found["expected_cost"]) == pytest.approx((27.5, 342.1), abs=0.05)
    closing = np.maximum(0.5 * (17.5 - history), 4 * (history - 17.5)).mean()
    assert found["cost_per_period"] == pytest.approx(10 + closing)
    assert found["fill_rate"] == pytest.approx(np.minimum(history, 17.5).mean() / 10)
    words = cli(COMMAND + " --max-level 5").out
    assert "level limits shape the answer" in words
    assert "Skipped line 102" in words
    assert {path.name for path in Path().glob("*.png")} == {"sales-plan-2.png", "sales-plan.png"}
    Path("sales.csv").write_text("Sold\n" + "\n".join(f"{x:.1f}" for x in history))
    words = cli(COMMAND + " --max-level 100 --min-level -100").out
    assert "rising trend" in words
    assert "shape the answer" not in words


def test_a_backlog_that_is_cheaper_to_keep_is_never_filled(cli):
    write(mug=[2] * 12)
    found = cli(COSTS + " --order-cost 100 --backorder-cost 1 --gamma 0.9 --json").json
    assert (found["policy"], found["cost_per_period"], found["fill_rate"]) == (
        "Never order.",
        None,
        0,
    )
    assert found["expected_cost"] == pytest.approx(2 * 0.9 / 0.1**2)
    assert "cheaper to carry" in found["warnings"][0]


def test_what_is_on_order_counts(cli):
    write(mug=[10] * 30)
    command = COSTS + " --average --lead-time 3 --stock 12 --json"
    for on_order, order in (("", 28), ("--on-order 15", 13), ("--on-order 5,10", 13)):
        found = cli(f"{command} {on_order}").json
        assert (found["order_up_to"], found["reorder_point"], found["order_now"]) == (40, 39, order)
        assert (found["cost_per_period"], found["expected_cost"]) == (pytest.approx(10), None)


def test_the_backtest_sees_only_the_earlier_part(cli):
    """Our level is 30. The textbook's is 12 + 1.22 · 6.16 = 20, and later demands are 15."""
    write(mug=[*[10] * 9, 30] * 2 + [15] * 10)
    found = cli(COSTS + " --backorder-cost 4.6 --average --json").json["backtest"]
    assert (found["planned_on"], found["replayed"]) == (20, 10)
    assert (found["policy"], found["textbook_policy"]) == ("Order up to 30.", "Order up to 20.")
    assert (found["cost"], found["textbook_cost"]) == pytest.approx((15 + 7.5, 15 + 2.5))
    assert (
        "The textbook rule was 22.2% cheaper" in cli(COSTS + " --backorder-cost 4.6 --average").out
    )


def test_each_series_is_planned_and_a_bad_one_spares_the_rest(cli):
    mugs = [9, 12, 10, 8, 11, 10, 13, 7, 10, 11, 9, 10, 12, 8]
    write(
        **{
            "mug": mugs,
            "=<b>": [10 * x for x in mugs],
            "vase": ["lots", *mugs[1:]],
            "old": [0] * 14,
        }
    )
    result = cli(COSTS)
    assert (result.status, "Planned 2 of 4 series" in result.out) == (0, True)
    with Path("sales-plan.csv").open() as file:
        rows = {row["item"]: row for row in csv.DictReader(file)}
    assert [row["order_up_to"] for row in rows.values()] == ["12", "120", "", ""]
    assert "'lots' is not a number" in rows["vase"]["error"]
    assert "'=<b>" in rows
    assert "=&lt;b&gt;" in Path("sales-plan.html").read_text(encoding="utf-8")
    every, one = cli(COSTS + " --json").json, cli(COSTS + " --item mug --json").json
    assert every["csv"] == "sales-plan-2.csv"
    assert [failed["item"] for failed in every["failed"]] == ["vase", "old"]
    assert every["items"][0] | {"notes": one["notes"]} == {k: one[k] for k in every["items"][0]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--max-level 5 --stock 6", "outside the level limits"),
        ("--max-level 50 --lead-time 1", "Leave --min-level and --max-level out"),
        ("--average --gamma 0.9", "Give one of them"),
        ("--gamma 1", "use --average"),
        ("--lead-time -1", "at least 0"),
        ("--lead-time 2 --on-order 1,2,3", "has 3 numbers"),
        ("--on-order some", "takes numbers"),
        ("--lost-sales --stock -1", "at least 0"),
        ("--average --fixed-cost 5 --holding-cost 0", "holding cost above 0"),
        ("--item cup", "Choose from: mug"),
        ("--out sales.csv", "other than the sales file"),
    ],
)
def test_bad_options_are_named(cli, options, message):
    write(mug=range(12))
    result = cli(f"{COSTS} {options}")
    assert result.status
    assert message in " ".join(result.err.split())


def test_a_till_log_is_counted_and_the_columns_are_said(cli):
    days = [f"2018-02-{day:02}" for day in range(1, 30)]
    rows = (f"{day},{name}" for day in days for name in ("tea", "bun", "tea", "tea"))
    Path("sales.csv").write_text("\n".join(["date,item", *rows]))
    command = f"{COMMAND} --count-rows --drop-bad-dates"
    found = cli(command + " --json").json
    levels = {own["item"]: (own["count"], own["order_up_to"]) for own in found["items"]}
    assert levels == {"tea": (28, 3), "bun": (28, 1)}
    said = "Date: 'date'. Quantity: the number of rows. Series: 'item'."
    assert said in found["notes"]
    assert said in cli(command).out
    assert said in cli(command + " --item tea").out
