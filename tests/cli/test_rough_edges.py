"""Other platforms, absurd sizes, and files that other programs open."""

import contextlib
import io
import itertools
import os
import re
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import nbformat
import pytest
from nbclient import NotebookClient

from edp_gym import ModelError, registry, storage
from edp_gym.agents import EVI
from edp_gym.cli import main
from edp_gym.experiments import study
from edp_gym.experiments.reports.curves import draw_curves
from edp_gym.experiments.run import Choice, Run
from edp_gym.experiments.shipping import Parcel
from problems import forest
from studies import results

MDP = "--env edp/RandomMDP-v0"


@pytest.mark.parametrize("command", ["--help", "solve --help", "list", "bounds"])
def test_a_windows_pipe(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main(command.split())
    sys.stdout.flush()
    assert re.search(rb"Commands" if command == "--help" else rb"gamma|epsilon", pipe.getvalue())


def parcel(folder, separator, constant):
    files = {
        "shop.py": "import gymnasium as gym, rules.prices\n"
        "def make():\n    return gym.make('edp/RandomMDP-v0', n_states=rules.prices.N)",
        f"rules{separator}prices.py": f"N = {constant}",
    }
    env = Choice(f"{folder}{separator}shop.py:make", {}, "shop")
    packed = {f"{folder}{separator}{name}": text.encode() for name, text in files.items()}
    return Parcel(packed, [folder]).unpacked(Run(env, Choice("evi", {}, "evi"), 0.9, 0))


@pytest.mark.parametrize("place", [("/home/a", "/"), (r"C:\Users\a b", "\\"), (r"\\nas\a\b", "\\")])
def test_a_worker_keeps_nothing_of_an_earlier_study(place, tmp_path, monkeypatch):
    (tmp_path / "private").mkdir()
    (tmp_path / "var").symlink_to(tmp_path / "private")  # as on macOS
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "var"))
    for constant in (1, 70):
        with parcel(*place, constant) as run:
            assert run.make_env().observation_space.n == constant
    assert "rules" not in sys.modules


def test_a_file_that_another_program_holds_open_loses_nothing(cli, monkeypatch):
    def replace(draft, target):
        if Path(target).name in ("results.csv", "held.npz"):
            raise PermissionError(13, "Access is denied")
        os.replace(draft, target)

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(storage.time, "sleep", lambda _: None)
    result = cli(f"compare {MDP} --agent evi --seeds 1 --iterations 2 --out study")
    assert (result.status, "Close it there" in result.err) == (0, True)
    assert "edp/RandomMDP-v0,evi,0,2" in Path("study/results-new.csv").read_text()
    with pytest.raises(OSError, match=r"held-new\.npz"):
        EVI(forest()).learn(iterations=2).save("held.npz")
    assert EVI.load("held-new.npz").iterations == 2


@pytest.mark.parametrize(
    "flags",
    [
        f"compare {MDP} --agent evi --seeds 1000000000",
        f"compare {MDP} --agent evi --jobs 1000000",
        *(
            f"compare {MDP} --agent {a}"
            for a in ("evi(n=1000000000000)", "epi(q=1e12)", "opi(q=1e30)")
        ),
        "train --env Pendulum-v1 --agent grid-evi(n=1e12)",
        "train --env Pendulum-v1 --agent q-learning(action_bins=1e12)",
        "train --env edp/Newsvendor-v0 --agent newsvendor-evi(n=1e300)",
        f"train {MDP} --env-arg n_states=1e30 --agent evi",
        "train --env edp/PerishableInventory-v0 --env-arg life=1e9 --agent evi",
        "paper --instances 1000000000",
        "compare huge.toml",
    ],
)
def test_an_absurd_size_is_refused_before_anything_is_written(flags, cli):
    Path("huge.toml").write_text('envs = ["FrozenLake-v1"]\nagents = ["evi"]\nseeds = 1e30')
    result = cli(flags)
    assert (result.status, Path("runs").exists()) == (2, False)
    assert re.search("limit is|of memory", result.err)


def test_labels_stay_text_and_a_guessed_encoding_is_named(cli):
    agents = ", ".join(f'{{ name = "vi", label = "{x}" }}' for x in ("=1+1", "1-2", "Склад"))
    text = f'envs = ["edp/RandomMDP-v0"]\nseeds = 1\ngamma = 0.5\nagents = [{agents}]'
    Path("study.toml").write_bytes(text.encode("cp1251"))
    assert "is not UTF-8" in cli("compare study.toml --out out").err
    assert {"'=1+1", "'1-2"} < {row["agent"] for row in results("out")}


def test_a_killed_run_is_called_unfinished(cli):
    cli(f"train {MDP} --agent evi --iterations 2 --out run")
    saved = Path("run/run.json")
    saved.write_text(saved.read_text().replace('"finished"', '"running"'))
    assert "unfinished" in cli("evaluate run").err


def test_budgets_refuse_a_reward_below_the_envs_own(cli):
    assert "as large as 400" in cli("bounds --env edp/CarRental-v0 --max-reward 1").err


def test_the_second_of_two_commands_on_one_folder_is_told_to_wait(tmp_path):
    runs = [Run(Choice("FrozenLake-v1", {}, "lake"), Choice("vi", {}, "vi"), 0.9, 0)]
    check = study.require_empty
    with contextlib.ExitStack() as first, pytest.MonkeyPatch.context() as patch:

        def overtaken(path):
            patch.undo()
            first.enter_context(study.Study.claim(path, runs))
            check(path)

        patch.setattr(study, "require_empty", overtaken)
        with pytest.raises(ModelError, match="Wait for it"), study.Study.claim(tmp_path, runs):
            pass


@pytest.mark.parametrize("last", [1.3, 4, 15, 1e4])
def test_tick_labels_do_not_overlap(last):
    curve = [{"samples": 1e4 * x, "seconds": 0.011 * x, "return": x} for x in (1, last)]
    figure = draw_curves({"evi": [curve]}, "return", ("samples", "seconds"))
    figure.draw_without_rendering()
    for axes in figure.axes:
        labels = [x for x in axes.get_xticklabels(which="both") if x.get_text() and x.get_visible()]
        boxes = [label.get_window_extent() for label in labels]
        assert boxes
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize("name", registry.ENVS)
def test_every_env_takes_no_render_mode(name):
    assert gym.make(name, render_mode=None).render_mode is None


@pytest.mark.long
def test_the_readme_runs_in_a_notebook_with_a_bar_and_no_warning(tmp_path):
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    cells = re.findall(r"(?ms)^```python\n(.*?)^```", readme)
    cells.append("import edp_gym, gymnasium as gym")
    cells.append("edp_gym.agents.EVI(gym.make('FrozenLake-v1')).learn(6400, progress_bar=True)")
    book = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    (tmp_path / "scripts").symlink_to(Path(__file__).parents[2] / "scripts")
    NotebookClient(book, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(out.get("text", "") for cell in book.cells for out in cell.outputs)
    assert re.search(r"EVI 100%.*6,400 samples", printed)
    assert "Warning" not in printed
