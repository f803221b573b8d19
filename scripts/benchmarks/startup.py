"""The time to start and to a first answer, and what a second run compiles."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import cold, race, show, verdict

COMMANDS = {
    "import gymnasium, typer": [sys.executable, "-c", "import gymnasium, typer"],
    "import edp_gym": [sys.executable, "-c", "import edp_gym"],
    "edp-gym --help": [Path(sys.executable).with_name("edp-gym"), "--help"],
}
GYMNASIUM = "import gymnasium; gymnasium.make('{}')"
SOLVE = "import gymnasium, edp_gym; edp_gym.solve(gymnasium.make('{}'), gamma=0.99, {})"
EVERY_ENV = """
import gymnasium as gym
from numba.core import event
from edp_gym import agents, registry

kinds = {"Newsvendor": agents.NewsvendorEVI, "Soccer": agents.MinimaxEVI, "Game": agents.MinimaxEVI}
fitted = dict.fromkeys(["Airline", "Joint", "Serial"], agents.FittedEPI)
fitted["Option"] = agents.FittedEVI
with event.install_recorder("numba:compile") as log:
    for name in registry.ENVS:
        own = next((kinds[k] for k in kinds if k in name), agents.EVI)
        for kind in [fitted[k] for k in fitted if k in name] or [own, agents.QLearning]:
            kind(gym.make(name), seed=0).learn(iterations=2)
print(len(log.buffer) // 2)
"""


def with_nothing_compiled(*arguments):
    def run():
        with tempfile.TemporaryDirectory() as empty:
            own = os.environ | {"NUMBA_CACHE_DIR": empty}
            subprocess.run(
                [sys.executable, *arguments], env=own, cwd=empty, check=True, capture_output=True
            )

    return run


def first_answers():
    for name in ("FrozenLake-v1", "CliffWalking-v1"):
        programs = {"alone": GYMNASIUM.format(name), "solved": SOLVE.format(name, "")}
        t = race({k: with_nothing_compiled("-c", code) for k, code in programs.items()}, repeats=11)
        verdict(f"{name} solved cold in {t['solved']:.2g} s", t["solved"] / t["alone"], at_most=3)
    proof = SOLVE.format("FrozenLake8x8-v1", "epsilon=0.05, seed=0")
    cold("a proof for FrozenLake8x8", with_nothing_compiled("-c", proof))
    cold(
        "the README's example",
        with_nothing_compiled(Path(__file__).resolve().parents[1] / "examples/lost_sales.py"),
    )


if __name__ == "__main__":
    first_answers()
    starts = {name: functools.partial(subprocess.check_output, c) for name, c in COMMANDS.items()}
    show(times := race(starts, repeats=21))
    floor = times.pop("import gymnasium, typer")
    for name, took in times.items():
        verdict(name, took / floor, at_most=1.5)
    first, second = (int(subprocess.check_output([sys.executable, "-c", EVERY_ENV])) for _ in "12")
    print(f"  compilations in a first run of every shipped env: {first}")
    verdict("compilations in a second run", second, at_most=0, unit="")
