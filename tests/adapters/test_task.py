"""A model is found once, and no stale one is used."""

from pathlib import Path
from unittest import mock

import pytest

from edp_gym import Problem, policy_values
from edp_gym.adapters.from_env import model_finder
from edp_gym.models.problems.model import ProblemModel

MACHINE = Path(__file__).parents[2] / "scripts/examples/machine.py"
SMALL = """
from edp_gym import Problem
problem = Problem(lambda s, a, rng: (rng.integers(3), s * a), range(3), range(2))
"""


def counting(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.mark.parametrize("command", ["compare --seeds 1 --agent mpi", "train --agent mpi", "solve"])
@pytest.mark.parametrize(
    ("env", "owner", "name"),
    [
        (f"{MACHINE}:Machine", model_finder, "enumerate_env"),
        ("FrozenLake-v1", model_finder, "table_from"),
        ("small.py:problem", ProblemModel, "__init__"),
    ],
    ids=["enumerated", "table", "problem"],
)
def test_a_command_finds_the_model_once(cli, command, env, owner, name):
    Path("small.py").write_text(SMALL)
    with counting(owner, name) as found:
        assert cli(f"{command} --gamma 0.8 --out out --env", env).status == 0
    assert found.call_count == 1


def test_a_loop_enumerates_its_problem_once_but_sees_a_change():
    prices = [1.0]
    problem = Problem(lambda s, a, rng: (s, prices[0] * a), range(2), range(3))
    with counting(ProblemModel, "__init__") as found:
        values = [policy_values(problem, [a, a], gamma=0.5)[0] for a in range(3)]
    assert (values, found.call_count) == (pytest.approx([0, 2, 4]), 1)
    prices[0] = 5.0
    assert policy_values(problem, [1, 1], gamma=0.5)[0] == pytest.approx(10)
