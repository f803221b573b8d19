"""Runs, studies and judges carry the criterion."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import ModelWarning, as_env
from edp_gym.adapters.task import Task
from edp_gym.agents import ValueIteration
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.experiments.scoring import SimulatedScorer
from problems import gambler, putermans_inventory, scalars, swapping


@pytest.mark.long
def test_compare_under_average_reward(cli, monkeypatch):
    monkeypatch.setattr(
        "edp_gym.bellman.criteria.average.Average.steps", lambda self: 100
    )  # for plots
    agents = "--agent mpi --agent evi --agent q-learning --agent ppo --agent-arg n_steps=64"
    result = cli(
        f"compare --env edp/LostSales-v0 --average {agents} --samples 128 --seeds 1 --out s"
    )
    assert result.status == 0
    for text in (result.out, Path("s/report.html").read_text(encoding="utf-8")):
        for part in (
            "gain",
            "-4.395",
            "reward per episode",
            " ± ",
            "--horizon 200",
            "discount of 0.99",
        ):
            assert part in text
    curves = {run.parent.name: scalars(run) for run in Path("s").glob("*/*/seed-0")}
    assert all({"eval/gain", "error/policy"} <= set(tags) for tags in curves.values())
    assert curves["mpi"]["eval/gain"][-1][1] == pytest.approx(-4.3953, abs=1e-4)
    assert "error/value" not in curves["ppo"]
    again = cli("evaluate s/edp_LostSales-v0/mpi/seed-0 --json").json
    assert (again["score"], again["average"], round(again["return"], 4)) == ("gain", True, -4.3953)


def test_a_study_file_with_horizons(cli):
    Path("s.toml").write_text(
        'envs = "FrozenLake-v1"\nagents = "vi"\nseeds = 1\nhorizon = [5, 100]'
    )
    runs = cli("compare s.toml --json").json["runs"]
    assert [(run["env"], run["score"]) for run in runs] == [
        (f"FrozenLake-v1, horizon={steps}", "total") for steps in (5, 100)
    ]
    assert [run["return"] for run in runs] == pytest.approx([0, 0.744190], abs=1e-6)
    assert json.loads(Path(runs[1]["folder"], "run.json").read_text())["run"]["horizon"] == 100


def test_a_policy_that_circles_scores_minus_infinity_in_a_report(cli):
    result = cli(
        "compare --env CliffWalking-v1 --gamma 1 --agent evi --iterations 20 --seeds 2 --out s"
    )
    totals = [value for _, value in scalars("s/CliffWalking-v1/evi/mean")["eval/total"]]
    assert (result.status, totals[0], totals[-1]) == (0, -np.inf, -13)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--agent epi --average", "EPI does not support average=True"),
        ("--agent evi --average --horizon 5", "Give one of them"),
        ("--agent evi --agent-arg horizon=5", "horizon is a setting of the run"),
        ("--agent evi --gamma 1", "is not finite"),
    ],
)
def test_a_mistake_is_named(cli, flags, message):
    result = cli(f"train --env edp/RandomMDP-v0 {flags}")
    assert (result.status, message in result.err) == (2, True)


@pytest.mark.parametrize(
    ("make", "keywords", "score"),
    [
        (putermans_inventory, {"average": True}, 2.204545),
        (putermans_inventory, {"horizon": 3}, 4.1875),
        (lambda: gambler(goal=4), {"gamma": 1}, (0.16 + 0.4 + 0.64) / 3),
    ],
)
def test_episodes_give_an_interval_around_the_exact_score(make, keywords, score):
    agent, env = (
        ValueIteration(make(), seed=0, **keywords).learn(),
        as_env(make(), max_episode_steps=2),
    )
    found = SimulatedScorer(Task(env), criterion_of(**keywords)).score(agent)
    assert abs(found["return"] - score) <= 2 * found["return_margin"] < score / 3


@pytest.mark.parametrize("keywords", [{"average": True}, {"horizon": 4}])
def test_so_do_many_paths_of_a_problem(keywords):
    env = gym.make("edp/LostSales-v0")
    agent = ValueIteration(env, seed=0, **keywords).learn()
    found = SimulatedScorer(Task(env.unwrapped.problem), criterion_of(**keywords)).score(agent)
    score = agent.gain or agent.value((0, (0,)))
    assert abs(found["return"] - score) <= 2 * found["return_margin"] < abs(score) / 20


def test_a_total_that_was_cut_says_so():
    agent = ValueIteration(swapping(), gamma=0.5).learn()
    with pytest.warns(ModelWarning, match="had not ended after 5,000 steps"):
        SimulatedScorer(Task(as_env(swapping())), criterion_of(1)).score(agent)
