"""The time to start, against importing Gymnasium and Typer."""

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

if __name__ == "__main__":
    starts = {name: functools.partial(subprocess.check_output, c) for name, c in COMMANDS.items()}
    show(times := race(starts, repeats=21))
    floor = times.pop("import gymnasium, typer")
    for name, took in times.items():
        verdict(name, took / floor, at_most=1.5)
