"""Rules as baselines, results over several envs, and what goes into a paper."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from edp_gym.experiments.reports import across_envs, tables
from edp_gym.experiments.study import Study
from problems import scalars
from studies import results

SHOP = """
from edp_gym import Problem

def step(state, order, rng):  # one unit is asked for on half the days
    sold = min(state.stock + order, rng.integers(2))
    return (min(state.stock + order - sold, 3),), 4 * sold - (state.stock + order), {}

shop = Problem(step, {"stock": range(4)}, range(4), start=(0,))

def base_stock(state, level=1):
    return max(level - state.stock, 0)

def by_observation(observation):
    return 2

def careless(state):
    return state.shelf
"""


def test_a_rule_is_scored_and_so_is_the_optimum(cli):
    """Holding one unit earns 4/2 − 1 a day, and holding two earns nothing."""
    Path("shop.py").write_text(SHOP)
    rules = "--agent shop.py:base_stock --agent shop.py:base_stock(level=2)"
    run = cli(f"compare --env shop.py:shop --average --seeds 2 --out out {rules} --agent evi")
    finals = {row["agent"]: float(row["return"]) for row in results("out")}
    assert (finals["base_stock"], finals["base_stock(level=2)"]) == (pytest.approx(1), 0)
    assert "The optimal gain is 1." in run.out
    assert not re.search(r"\de-1\d", run.out + Path("out/shop/table.tex").read_text())
    assert cli("evaluate --json out/shop/base_stock/seed-0").json["return"] == pytest.approx(1)
    lake = cli("train --env FrozenLake-v1 --agent shop.py:by_observation --gamma 1 --json")
    assert lake.json["return"] == pytest.approx(0.0315, abs=5e-5)  # always to the right
    failed = cli("compare --env shop.py:shop --agent shop.py:careless --seeds 1")
    assert failed.status
    assert "shop.py, line 17" in failed.err
    assert "level" in cli("compare --env shop.py:shop --agent shop.py:base_stock(levl=2)").err


def test_a_lucky_crossing_does_not_reach_the_target(cli):
    cli("compare --env FrozenLake-v1 --agent evi --iterations 4 --seeds 1 --out out")
    study = Study.open(Path("out"))
    rows = study.folders[0].record.rows
    for errors, reached, cost in (
        ([0, 0, 0, 0.2], "0 of 1", None),
        ([0, 0.2, 0, 0], "1 of 1", rows[2]["samples"]),
    ):
        for row, error in zip(rows, errors, strict=True):
            row["policy_error"] = error
        [summary] = tables.summary_tables(study, 0.01)["FrozenLake-v1"]
        assert (summary["reached"], summary.get("samples_to_target")) == (reached, cost)


def test_the_terminal_says_what_an_interval_is_over(cli):
    command = "compare --env CartPole-v1 --agent fitted-epi --iterations 1 --gamma 0.99 --seeds"
    one, three = cli(command, 1).out, cli(command, 3).out
    assert ("over simulated episodes" in one, "over seeds" in one) == (True, False)
    assert "intervals over seeds" in three


def test_the_statistics_over_envs():
    rng = np.random.default_rng(0)
    ours, theirs = rng.integers(6, size=(2, 4, 5)) / 5
    assert across_envs.aggregate(ours).middle == pytest.approx(np.sort(ours, None)[5:15].mean())
    wins = stats.mannwhitneyu(ours, theirs, axis=1).statistic.mean() / 25
    assert across_envs.probability_of_improvement(ours, theirs).middle == pytest.approx(wins)
    profile = across_envs.performance_profile(ours, np.array([0.0, 0.5, 1.1])).middle
    assert profile == pytest.approx([1, (ours > 0.5).mean(), 0])
    # Seeds are resampled within an env, so envs that differ widen nothing.
    _, low, high = across_envs.aggregate([np.zeros(5), np.ones(2)])
    assert low == high == 0.5


def test_the_stratified_interval_covers():
    """The envs' means are symmetric about 0, and so the interquartile mean is 0."""
    rng, means = np.random.default_rng(0), np.array([[-1], [-0.2], [0.2], [1]])
    ends = [across_envs.aggregate(rng.normal(means, 1, (4, 20)))[1:] for _ in range(200)]
    share = np.mean([low < 0 < high for low, high in ends])
    assert share == pytest.approx(0.95, abs=3 * np.sqrt(0.05 * 0.95 / 200))


STUDY = r"""
seeds = 2
gamma = 0.9
samples = 20_000
envs = [
  { name = "shop.py:shop", average = true, samples = 5000 },
  { name = "FrozenLake-v1", label = "lake" },
  { name = "edp/RandomMDP-v0" },
]
agents = [
  { name = "mpi", label = '50% & $x_1$ \input{a}' },
  { name = "shop.py:base_stock", label = "rule", args = { level = 0 }, envs = "shop.py:shop" },
  { name = "shop.py:by_observation", label = "rule", envs = ["lake"] },
  { name = "q-learning", envs = ["lake"] },
]
"""


def test_a_study_over_unlike_envs(cli):
    Path("shop.py").write_text(SHOP)
    Path("study.toml").write_text(STUDY)
    run = cli("compare study.toml --out out")
    study = Study.open(Path("out"))
    asked = {(f.run.env.label, f.run.average, f.run.samples) for f in study.folders}
    assert asked >= {("shop", True, 5000), ("lake", False, 20_000)}
    assert len(study.folders) == 2 * (3 + 2 + 1)
    [found] = across_envs.aggregates(study)
    assert found.envs == ("shop", "lake")
    best, rule = found.scores.values()
    assert np.concatenate(best) == pytest.approx(1)
    # Random play holds 0 to 6 units, and the rule none.
    moves, rewards = np.zeros((4, 4)), np.zeros(4)
    for stock, order, demand in np.ndindex(4, 4, 2):
        sold = min(stock + order, demand)
        moves[stock, min(stock + order - sold, 3)] += 1 / 8
        rewards[stock] += (4 * sold - stock - order) / 8
    random = np.linalg.matrix_power(moves, 200)[0] @ rewards
    assert rule[0] == pytest.approx(-random / (1 - random), abs=0.003)
    assert "P(beats rule)" in run.out
    for name in "profile.pdf", "lake/return.pdf":
        assert b"/FontFile2" in Path("out", name).read_bytes()  # its text is text
    for name in "aggregate.tex", "lake/table.tex":
        assert r"50\% \& \$x\_1\$ \textbackslash{}input\{a\}" in Path("out", name).read_text()
    charts = scalars("out/lake/q-learning/mean")
    assert charts["lake/eval/return"] == charts["eval/return"]
    Path("study.toml").write_text(STUDY.replace('["lake"]', '["lak"]'))
    assert "lake" in cli("compare study.toml").err


RING = """
import gymnasium as gym

class Ring(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = (options or {}).get("state", 0)
        return self.at, {}

    def step(self, move):
        self.at = (self.at + move + int(self.np_random.integers(2))) % 5
        return self.at, float(self.at == 3), self.at == 4, False, {}
"""


def test_an_env_is_checked_once_and_results_do_not_depend_on_that(cli, monkeypatch):
    from edp_gym.adapters.from_env.restore_check import RestoreCheck

    Path("ring.py").write_text(RING)
    checks, check = [], RestoreCheck.__init__
    monkeypatch.setattr(RestoreCheck, "__init__", lambda *a: checks.append(check(*a)))
    common = "--env ring.py:Ring --iterations 2 --gamma 0.9 --agent evi"
    cli(f"compare {common} --agent pooled-evi --agent async-evi --seeds 3 --out all")
    assert len(checks) == 2  # for learning, and for scoring
    alone = cli(f"train {common} --seed 2 --json").json
    last = [row for row in results("all") if (row["agent"], row["seed"]) == ("evi", "2")][-1]
    assert float(last["value_error"]) == alone["value_error"]


def test_a_budget_of_few_updates_is_named_before_the_start(cli):
    run = cli("compare --env FrozenLake-v1 --agent a2c(n_steps=200) --samples 400 --seeds 1")
    assert "use n_steps=40" in run.err
    run = cli("compare --env FrozenLake-v1 --agent evi(n=1) --samples 20 --seeds 1 --out out")
    assert "For 10 iterations, use 640 samples." in run.err
    assert "Over twice the budget was spent by evi(n=1)" in Path("out/report.html").read_text()
