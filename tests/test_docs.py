"""Runs the manual. `python` and `sh` blocks are run; `bash` blocks are long, and only parsed."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import gymnasium as gym
import pytest
import typer.main

import edp_gym
from edp_gym.cli import app

ROOT = Path(__file__).parents[1]
FILES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = pytest.mark.parametrize("page", FILES, ids=lambda page: page.name)


def commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words and words[0].endswith("edp-gym"):
            yield words[1:]


@pytest.mark.parametrize(
    "page",
    [pytest.param(f, id=f.name, marks=[pytest.mark.long] * (f.stem == "gallery")) for f in FILES],
)
def test_the_examples_run(page, cli, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    Path("scripts").symlink_to(ROOT / "scripts")
    scope = {}
    for language, block in re.findall(r"(?ms)^```(\w+)([^\0]*?)^```", page.read_text()):
        if language == "python":
            exec(compile(block, page.name, "exec"), scope)
        elif language == "toml":
            Path(re.match(r"\n# (\S+)", block)[1]).write_text(block)
        for name, *arguments in commands(block) if language in ("sh", "bash") else ():
            if language == "sh":
                result = cli(name, *arguments)
                assert result.status == 0, result.err
            else:
                typer.main.get_command(app).commands[name].make_context(name, arguments)


@PAGES
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
    for path in re.findall(r"`((?:edp_gym|agents|envs|tests|scripts)/[\w/.]+)", page.read_text()):
        assert (ROOT / path).exists(), path


def test_the_docstrings_examples_run():
    packages = [edp_gym, *(importlib.import_module(f"edp_gym.{n}") for n in ("agents", "envs"))]
    names = {
        found.name
        for package in packages
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    }
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"gym": gym})
        for name in sorted(names - {"edp_gym.__main__"})
    ]
    assert sum(result.attempted for result in results) > 5
    assert not any(result.failed for result in results)
