import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from edp_gym import registry
from edp_gym.agents import EVI
from problems import scalars

_TAGS = {"eval/return", "eval/mean_reward", "error/value", "error/policy"}
TAGS = _TAGS | {f"FrozenLake-v1/{tag}" for tag in _TAGS}
TRAIN = "train --env FrozenLake-v1 --agent evi --iterations 200 --out run"


def test_train_then_evaluate(cli):
    result = cli(f"{TRAIN} --agent-arg n=30 --agent-arg noise=stratified --env-arg map_name=4x4")
    assert result.status == 0
    assert "tensorboard --logdir run" in result.out
    curves = scalars("run")
    assert curves.keys() == TAGS | {"train/residual"}
    assert curves["eval/return"][-1] == (200 * 64 * 30, pytest.approx(0.542026, abs=1e-6))
    logged = EventAccumulator("run").Reload().PluginTagToContent("hparams")
    [start] = map(metadata.parse_session_start_info_plugin_data, logged.values())
    assert (start.hparams["n"].number_value, start.hparams["agent"].string_value) == (30, "evi")
    assert "gymnasium" in json.loads(Path("run/run.json").read_text())["versions"]
    assert cli("evaluate run --json").json["return"] == pytest.approx(0.542026, abs=1e-6)


def test_an_existing_run_is_never_overwritten(cli):
    cli(TRAIN)
    before = Path("run/agent.npz").read_bytes()
    result = cli(f"{TRAIN} --seed 5")
    assert (result.status, Path("run/agent.npz").read_bytes()) == (2, before)
    assert "never overwritten" in result.err
    default = "train --env FrozenLake-v1 --agent vi --json"
    assert cli(default).json["folder"] != cli(default).json["folder"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--env FrozenLak-v1 --agent evi", "Did you mean 'FrozenLake-v1'"),
        ("--env Taxi-v3 --agent evi", "Did you mean 'Taxi-v4'"),
        ("--env FrozenLake-v1 --agent qlerning", "Did you mean 'q-learning'"),
        ("--env FrozenLake-v1 --agent evi --agent-arg nois=iid", "Did you mean 'noise'"),
        ("--env FrozenLake-v1 --agent evi --agent-arg noise=strat", "Did you mean 'stratified'"),
        ("--env FrozenLake-v1 --agent evi --agent-arg n=ten", "n must be a finite number"),
        ("--env FrozenLake-v1 --agent evi --agent-arg n", "name=value"),
        ("--env FrozenLake-v1 --agent evi --env-arg slippery=0", "Did you mean 'is_slippery'"),
        ("--env FrozenLake-v1 --agent evi --env-arg map_name=5x5", "Cannot build the env"),
        ("--env FrozenLake-v1 --agent evi --gamma 1.5", "gamma must be between 0 and 1"),
        ("--env FrozenLake-v1 --agent evi --samples -5", "at least 1"),
        ("--env FrozenLake-v1 --agent evi --samples 5 --iterations 5", "not both"),
        ("--env CartPole-v1 --agent evi", "grid-evi"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(cli, arguments, message):
    result = cli(f"train {arguments}")
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert not list(Path().iterdir())


def test_compare_logs_the_same_tags_for_every_agent(cli):
    agents = ["vi", "evi", "epi", "q-learning", "a2c"]
    listed = " ".join(f"--agent {name}" for name in agents)
    result = cli(
        f"compare --env FrozenLake-v1 {listed} --seeds 2 --samples 700 --out study --agent-arg n=2"
    )
    assert result.status == 0
    with open("study/results.csv") as file:
        assert (
            file.readline()
            == "env,agent,seed,iteration,samples,seconds,return,value_error,policy_error\n"
        )
        rows = list(csv.reader(file))
    assert {(row[1], row[2]) for row in rows} == {(name, seed) for name in agents for seed in "01"}
    for name in agents:
        curves = scalars(f"study/FrozenLake-v1/{name}/seed-1")
        assert {tag for tag in curves if not tag.startswith(("train/", "rollout/"))} == TAGS
        assert curves["eval/return"][-1][0] >= 700
        assert name in result.out
    assert "seed-0" in cli("evaluate study").err


def test_list_names_everything(cli):
    listed = cli("list --json").json
    assert [entry["name"] for entry in listed["agents"]] == list(registry.AGENTS)
    assert all(name in cli("list").out for name in registry.ENVS)


def test_ctrl_c_keeps_what_was_learnt(tmp_path):
    script = Path(__file__).parents[2] / "scripts" / "train.py"
    command = [sys.executable, script, *TRAIN.replace("200", "1000000000").split()[1:]]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        deadline = time.monotonic() + 120
        while (
            process.poll() is None
            and not list(tmp_path.glob("run/events*"))
            and time.monotonic() < deadline
        ):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in err) == (130, False)
    assert EVI.load(tmp_path / "run" / "agent.npz").values.max() > 0
