"""The page that `edp-gym solve --out` writes."""

from pathlib import Path

PROBLEMS = """
from edp_gym import Problem

def sell(crates, _, rng):
    sold = min(crates, int(rng.integers(1, 6)))
    return crates - sold, 1.1 * sold, sold == crates

def run(wear, fix, rng):
    worn = 0 if fix else min(wear + rng.binomial(1, 0.3), 2)
    return worn, 5 - 3 * wear - 4 * fix, {"down": wear == 2, "hours": 1 + fix}

crates = Problem(sell, range(13), range(1), start=12)
machine = Problem(run, range(3), range(2), duration="hours", start=0)
"""


def page_of(cli, arguments):
    Path("mine.py").write_text(PROBLEMS)
    assert cli(f"solve --out run --env mine.py:{arguments}").status == 0
    return Path("run/policy.html").read_text()


def test_totals_that_differ_only_by_rounding(cli):
    assert "13.2" in page_of(cli, "crates --gamma 1")


def test_metrics_are_per_unit_of_time_and_0_is_0(cli):
    page = page_of(cli, "machine --average")
    assert "per unit of hours" in page
    assert "<th>down<td>0<td>exact" in page
