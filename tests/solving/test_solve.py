import math
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from edp_gym import ModelError, Problem, solve
from edp_gym.adapters.task import Task
from edp_gym.agents import Agent
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.solving.choosing import choose
from edp_gym.solving.methods import Request
from problems import FOREST_VALUES, Forest, forest, forest_simulator

EXAMPLES = Path(__file__).parents[2] / "scripts/examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["problem"]


@pytest.mark.parametrize("make", [forest, forest_simulator, Forest])
def test_what_can_be_listed_is_solved_exactly(make, capsys):
    proof = solve(make(), gamma=0.9).certificate
    assert (proof.delta, proof.samples, proof.gap < 1e-6) == (0, 0, True)
    assert proof.upper == pytest.approx(FOREST_VALUES)
    said = capsys.readouterr().out
    assert said.startswith("Solving exactly, since all transitions of the 3 states")
    assert "to_frame()" in said


@pytest.mark.parametrize(
    ("name", "criterion", "known"),
    [("lost_sales", {"average": True}, -4.3953), ("gambler", {"gamma": 1}, 0.4)],
)
def test_examples_with_a_published_answer(name, criterion, known):
    found = solve(example(name), **criterion, verbose=False).certificate.at_start
    assert found == pytest.approx((known, known), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "gamma", "horizon", "average", "method"),
    [
        ("three_queues", None, None, True, "mpi"),
        ("airline_seats", None, 60, False, "mpi"),
        ("machine_failures", 0.99, None, False, "mpi"),
        ("put", 1, None, False, "fitted-evi"),
        ("battery", 0.98, None, False, "fitted-epi"),
    ],
)
def test_the_method_for_each_other_example(name, gamma, horizon, average, method):
    criterion = criterion_of(gamma, horizon, average)
    assert choose(Task(example(name)), Request(criterion)).name == method


def squared_or_not(state, action, rng):
    """The mean is 1/3 with action 1, and 1/4 with action 0."""
    x = math.exp(-rng.exponential())
    return (1 - state.side,), x**2 if action else x**3


@pytest.mark.parametrize(
    ("criterion", "known"), [({"gamma": 0.5}, 2 / 3), ({"average": True}, 1 / 3)]
)
def test_continuous_draws_are_pooled_and_proved(criterion, known, capsys, tmp_path):
    problem = Problem(squared_or_not, {"side": range(2)}, range(2), reward_range=(0, 1))
    agent = solve(problem, **criterion, seed=0, max_samples=200_000)
    assert capsys.readouterr().out.startswith("Pooling samples")
    lower, upper = agent.certificate.at_start
    assert known - 0.01 < lower <= known <= upper < known + 0.01
    agent.save(tmp_path / "agent")
    assert str(Agent.load(tmp_path / "agent").certificate) == str(agent.certificate)
    assert not hasattr(agent.learn(iterations=1), "certificate")


def test_continuous_states_are_fitted(capsys):
    agent = solve(example("put"), gamma=1, seed=0, max_samples=2_000_000)
    assert capsys.readouterr().out.startswith("Fitting a policy and its values")
    lower, upper = agent.certificate.at_start
    assert 4 <= lower <= 4.4778 <= upper < np.inf


@pytest.mark.parametrize("bad", [{"delta": 2}, {"value_range": (1, 0)}, {"max_samples": 0}])
def test_bad_settings_are_refused_even_where_they_would_go_unused(bad):
    with pytest.raises(ModelError, match=next(iter(bad))):
        solve(gym.make("FrozenLake-v1"), gamma=0.9, **bad)


def test_the_command_writes_the_table_and_the_picture(cli):
    result = cli("solve --gamma 1 --out run --json --env", f"{EXAMPLES}/gambler.py:problem")
    assert result.json["at_start"] == pytest.approx([0.4, 0.4])
    assert result.json["reason"] in result.err
    assert pd.read_csv("run/policy.csv").set_index("capital").value[25] == pytest.approx(0.16)
    assert Path("run/policy.png").exists()
