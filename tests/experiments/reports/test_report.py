import re
from pathlib import Path

import numpy as np
import pytest

from edp_gym.experiments.reports.statistics import mean_curve, summarise
from edp_gym.experiments.reports.tables import summary_tables
from edp_gym.experiments.study import Study
from problems import scalars
from studies import results

NAME = r"_<script>$\bad{$ & ../x"


def test_the_interquartile_mean_and_its_interval():
    assert summarise([1, 2, 3, 4, 5, 6, 7, 1000]).middle == 4.5
    samples = np.random.default_rng(0).normal(size=(30, 400))
    _, low, high = summarise(samples)
    assert ((low < 0) & (high > 0)).mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.05 / 400))


def test_a_mean_curve_holds_each_seeds_latest_value():
    first = [{"samples": 1, "return": 0}, {"samples": 4, "return": 8}]
    second = [{"samples": 2, "return": 2}, {"samples": 3, "return": 4}]
    found = [(row["samples"], row["return"]) for row in mean_curve([first, second])]
    assert found == [(2, 1), (3, 2), (4, 6)]


def test_the_report_and_tensorboards_mean(cli):
    Path("study.toml").write_text(
        'envs = ["FrozenLake-v1"]\ngamma = 0.9\nsamples = 60000\n'
        f'agents = ["vi", "q-learning", {{ name = "pooled-evi", label = \'{NAME}\' }}]'
    )
    assert cli("compare study.toml --out out").status == 0
    page = Path("out/report.html").read_text()
    assert "<script" not in page
    assert "_&lt;script&gt;$\\bad{$ &amp; ../x" in page
    assert all(access in page for access in ("tables", "generative model", "trajectories"))
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 3
    assert Path("out/FrozenLake-v1/return.png").exists()

    rows = [row for row in results("out") if row["agent"] == "q-learning"]
    finals = [float(row["value_error"]) for row in rows if row["samples"] == "60000"]
    mean = scalars("out/FrozenLake-v1/q-learning/mean")["error/value"][-1]
    assert mean == (60000, pytest.approx(np.mean(finals)))
    firsts = []
    for seed in "012":
        curve = [row for row in rows if row["seed"] == seed]
        rests = (curve[k:] for k in range(len(curve)))
        good = next(r for r in rests if all(float(row["policy_error"]) <= 0.1 for row in r))
        firsts.append(int(good[0]["samples"]))
    table = summary_tables(Study.open(Path("out")), target=0.1)["FrozenLake-v1"]
    assert table[1]["samples_to_target"] == np.median(firsts)
