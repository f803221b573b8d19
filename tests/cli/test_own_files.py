from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "scripts" / "examples"
REGISTERS = """
import gymnasium as gym
from problems import Forest
gym.register("Grove-v0", Forest, max_episode_steps=20)
"""


@pytest.mark.parametrize("agent", [f"{EXAMPLES}/damped_evi.py:DampedEVI", "sb3_contrib:TRPO"])
@pytest.mark.parametrize(
    "env", [f"{EXAMPLES}/machine_simulator.py:machine", f"{EXAMPLES}/machine.csv"]
)
def test_own_envs_and_agents_train_and_evaluate(cli, env, agent):
    more = ["--agent-arg", "n_steps=128"] if "TRPO" in agent else []
    trained = cli("train --samples 200 --out run --json --env", env, "--agent", agent, *more)
    evaluated = cli("evaluate run --policy policy.csv --json")
    assert (trained.status, evaluated.json["return"]) == (0, pytest.approx(trained.json["return"]))
    assert ("broken,replace" in Path("policy.csv").read_text()) == env.endswith(".csv")


def test_evaluate_spares_the_users_files_and_notices_a_change(cli):
    Path("table.csv").write_text(table := (EXAMPLES / "machine.csv").read_text())
    cli("train --env table.csv --agent pi --out run")
    assert "is not a policy" in cli("evaluate run --policy table.csv").err
    assert "name it policy.csv" in cli("evaluate run --policy policy.xlsx").err
    assert [cli("evaluate run --policy policy.csv").err for _ in range(2)] == ["", ""]
    assert Path("table.csv").read_text() == table
    Path("table.csv").write_text(table + "\n")
    assert "table.csv has changed" in cli("evaluate run").err


def test_a_module_in_the_working_folder_registers_an_id(cli):
    Path("my_groves.py").write_text(REGISTERS)
    assert cli("check --env my_groves:Grove-v0 --json").json["way_in"] == "snapshots"
    assert "Did you mean 'Grove-v0'" in cli("check my_groves:Grov-v0").err


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import nothing_such", "No module named 'nothing_such' (mine.py, line 1)"),
        ("def Env(:", "SyntaxError"),
        ("Evn = 1", "Did you mean 'Evn'"),
        ("Env = 1", "Expected a Gymnasium env"),
        (
            "import problems\nclass Env(problems.Forest):\n  def step(self, a): 1 / 0",
            "mine.py, line 3",
        ),
    ],
)
def test_a_fault_in_the_users_file_is_one_message(cli, source, message):
    Path("mine.py").write_text(source)
    result = cli("check --env mine.py:Env")
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert message in result.err
