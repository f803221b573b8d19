"""What each version of a format stored must always open. Never write `stored/` again: add to it."""

import json
import re
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from edp_gym import registry
from edp_gym.agents import EVI, Agent
from edp_gym.experiments.run_folder import RUN_VERSION
from edp_gym.experiments.study import STUDY_VERSION
from edp_gym.experiments.study_file import FILE_VERSION
from edp_gym.storage import AGENT_VERSION
from problems import Forest, scalars
from studies import results

STORED = Path(__file__).with_name("stored")
VERSIONS = sorted(folder.name for folder in STORED.glob("v*"))
# For each saved agent: its env, and what it said about some observations before it was saved.
ANSWERS = {
    f"{version}/agents/{name}.npz": known
    for version in VERSIONS
    for name, known in json.loads((STORED / version / "answers.json").read_text()).items()
}


def test_every_agent_has_been_stored():
    assert {path.stem for path in STORED.glob("*/agents/*.npz")} >= set(registry.AGENTS)


def assert_same_certificate(certificate, stored_text):
    """A simulated one may have been stored in other words, so all that those say is checked."""
    if not stored_text.startswith("With probability about"):
        assert str(certificate) == stored_text
        return
    low, high = map(float, re.search(r"between (\S+) and (\S+) ", stored_text).groups())
    assert certificate.at_start == pytest.approx((low, high), rel=1e-5)
    scores = (certificate.score, certificate.margin), *certificate.baselines.values()
    parts = [f"earns {score:.6g} ± {margin:.2g}" for score, margin in scores]
    parts += [f"about {1 - certificate.delta:g},", f"({certificate.samples:,} samples)"]
    parts += [f"claim {certificate.claimed:.6g}", *certificate.reasons, *certificate.assumptions]
    assert all(part in stored_text for part in parts)
    assert len(scores) == stored_text.count("earns")
    assert len(certificate.assumptions) == stored_text.count("This assumes")


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_agent_predicts_and_goes_on(name):
    known, path = ANSWERS[name], STORED / name
    agent = Agent.load(path)
    for observation, action, value in known["points"]:
        assert agent.predict(observation, deterministic=True)[0] == pytest.approx(action, abs=1e-4)
        assert agent.value(observation) == pytest.approx(value, rel=1e-4, abs=1e-6)
    assert_same_certificate(getattr(agent, "certificate", ""), known["certificate"])
    asked = known.get("criterion", {})
    assert agent.criterion_keywords == {k: v for k, v in asked.items() if k != "gamma"}
    assert (agent.gamma < 1) == (not asked)
    agent = Agent.load(path, gym.make(known["env"]) if known["env"] else Forest())
    assert agent.samples == known["samples"]
    assert agent.learn(iterations=1).iterations > known["iterations"] or agent.converged


def test_the_formats_written_today_have_been_stored():
    assert f"v{max(AGENT_VERSION, RUN_VERSION, STUDY_VERSION, FILE_VERSION)}" in VERSIONS


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_study_opens_whole_and_is_not_run_again(cli, version):
    stored = STORED / version
    shutil.copytree(stored / "study", "study")
    assert cli("compare --out study", stored / "study.toml").status == 0
    assert Path("study/results.csv").read_text() == (stored / "study/results.csv").read_text()
    (run,), last = Path("study").glob("*/evi/seed-1"), float(results("study")[-1]["return"])
    assert cli("evaluate --json", run).json["return"] == pytest.approx(last)
    assert scalars(run)["eval/return" if version == "v1" else "eval/gain"][-1][1] == pytest.approx(
        last
    )
    assert np.any(EVI.load(f"{run}/agent.npz").values)


def test_stored_labels_and_arrays_are_themselves():
    agent = Agent.load(STORED / "v4/labelled.npz")
    assert agent.predict(("off", 2.5, [1, 1]))[0].name == "GO"
    assert agent.value(("off", 2.5, [1, 1])) == pytest.approx(8)
    assert agent.to_frame().price.unique().tolist() == [-0.5, 2.5]


def test_a_stored_table_of_floats_knows_its_states():
    """One seat and one day are left, and the better price earns 0.45 · 5."""
    assert Agent.load(STORED / "v6/floats.npz").value([0.2, 0.2]) == pytest.approx(2.25)


def test_stored_constraints_hold_without_the_problem():
    """Three weights that sum to 1, and two machines out of ten."""
    weights = Agent.load(STORED / "v7/weights.npz").predict(0)[0]
    assert (weights.sum(), weights.argmax()) == (pytest.approx(1, abs=1e-12), 2)
    assert Agent.load(STORED / "v7/machines.npz").predict(0)[0].tolist() == [0] * 8 + [1, 1]
