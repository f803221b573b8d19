import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest

from edp_gym.experiments import training
from edp_gym.experiments.study import Study
from problems import scalars
from studies import results, write_study

LAKE = "compare --env FrozenLake-v1 --agent evi --agent q-learning --seeds 1 --samples 15000"
EAGER = (
    "import edp_gym.cli as c, edp_gym.experiments.training as t; "
    "t._CHECKPOINT_SECONDS = 0; c.main()"
)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("edp_gym.experiments.reports.report.write_report", lambda *_: None)


def curves(study):
    folders = sorted(Path(study).glob("*/*/seed-*"))
    return {folder.relative_to(study): scalars(folder) for folder in folders}


def test_after_kill_9_the_same_command_finishes_the_study(cli, tmp_path, no_report):
    fuse = write_study(tmp_path, after=16_500)  # in the second run
    cli("compare study.toml --out whole")
    fuse.mkdir()
    killed = subprocess.run([sys.executable, "-c", EAGER, "compare", "study.toml"], check=False)
    assert killed.returncode == -9
    folders = Study.open(Path("runs/study")).folders
    done = {f.agent_file: f.agent_file.stat() for f in folders if f.record.status == "finished"}
    assert done
    assert any(folder.record.status == "running" and folder.checkpoint() for folder in folders)

    assert cli("compare study.toml").status == 0
    assert all(path.stat().st_mtime_ns == before.st_mtime_ns for path, before in done.items())
    assert results("runs/study") == results("whole")
    assert curves("runs/study") == curves("whole")


def test_a_disk_that_fills_at_any_write_loses_nothing(cli, monkeypatch, no_report):
    monkeypatch.setattr(training, "_CHECKPOINT_SECONDS", 0)
    cli(f"{LAKE} --out whole")
    for room in itertools.count():
        writes = itertools.count()

        def fsync(_, room=room, writes=writes):
            if next(writes) >= room:
                raise OSError(28, "No space left on device")

        monkeypatch.setattr(os, "fsync", fsync)
        if not (result := cli(f"{LAKE} --out {room}")).status:
            break
        assert (result.status, "No space left" in result.err) == (2, True)
        monkeypatch.setattr(os, "fsync", lambda _: None)
        assert cli(f"{LAKE} --out {room}").status == 0
        assert (results(str(room)), curves(str(room))) == (results("whole"), curves("whole"))
    assert room > 10


def test_changed_settings_and_files_are_refused(cli, tmp_path, no_report):
    cli(f"{LAKE} --out lake")
    before = Path("lake/results.csv").read_bytes()
    for change, named in [("--gamma 0.5", "gamma was 0.99"), ("--agent-arg n=7", "'n': 7")]:
        result = cli(f"{LAKE} --out lake {change}")
        assert (result.status, named in result.err) == (2, True)
    assert Path("lake/results.csv").read_bytes() == before

    write_study(tmp_path)
    command = "compare --env woods.py:Woods --agent evi --seeds 1 --iterations 1 --out woods"
    cli(command)
    Path("woods.py").write_text(Path("woods.py").read_text().replace("4.0", "5.0"))
    assert "woods.py has changed" in cli(command).err


def test_one_failing_run_spares_the_others(cli):
    Path("shaky.py").write_text(
        "from edp_gym.agents import EVI\n"
        "class Shaky(EVI):\n"
        "    def _iterate(self):\n"
        "        super()._iterate()\n"
        "        1 / self.seed\n"
    )
    result = cli("compare --env FrozenLake-v1 --agent shaky.py:Shaky --iterations 2 --out out")
    assert result.status == 1
    assert "seed 0" in result.err
    assert {row["seed"] for row in results("out")} == {"1", "2"}
    assert "ZeroDivisionError" in Path("out/report.html").read_text()
