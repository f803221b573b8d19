"""The time to start, against importing Gymnasium and Typer, and what a second run compiles."""

import functools
import subprocess
import sys
from pathlib import Path

from timing import race, show, verdict

COMMANDS = {
    "import gymnasium, typer": [sys.executable, "-c", "import gymnasium, typer"],
    "import edp_gym": [sys.executable, "-c", "import edp_gym"],
    "edp-gym --help": [Path(sys.executable).with_name("edp-gym"), "--help"],
}
EVERY_ENV = """
import gymnasium as gym
from numba.core import event
from edp_gym import agents, registry

kinds = {"Newsvendor": agents.NewsvendorEVI, "Soccer": agents.MinimaxEVI, "Game": agents.MinimaxEVI}
with event.install_recorder("numba:compile") as log:
    for name in registry.ENVS:
        for kind in next((kinds[k] for k in kinds if k in name), agents.EVI), agents.QLearning:
            kind(gym.make(name), seed=0).learn(iterations=2)
print(len(log.buffer) // 2)
"""

if __name__ == "__main__":
    starts = {name: functools.partial(subprocess.check_output, c) for name, c in COMMANDS.items()}
    show(times := race(starts, repeats=21))
    floor = times.pop("import gymnasium, typer")
    for name, took in times.items():
        verdict(name, took / floor, at_most=1.5)
    first, second = (int(subprocess.check_output([sys.executable, "-c", EVERY_ENV])) for _ in "12")
    print(f"  compilations in a first run of every shipped env: {first}")
    verdict("compilations in a second run", second, at_most=0, unit="")
