"""A small study on a user's own files, whose env can be made to kill its process once."""

import csv
import os
from pathlib import Path

FILES = {
    "weather.py": "FIRE, days = 0.1, 0\n",
    "woods.py": """
import os
import gymnasium as gym
import weather


class Woods(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.Discrete(2)

    def __init__(self, fuse="", spare=0, after=0):
        self.fuse, self.spare, self.after = fuse, spare, after

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = (options or {}).get("state", 0)
        return self.age, {}

    def step(self, cut):
        weather.days += 1
        if weather.days > self.after and os.getpid() != self.spare and os.path.isdir(self.fuse):
            try:
                os.rmdir(self.fuse)
                os.kill(os.getpid(), 9)
            except FileNotFoundError:
                pass
        reward = float(self.age) if cut else 4.0 * (self.age == 2)
        self.age = 0 if cut or self.np_random.random() < weather.FIRE else min(self.age + 1, 2)
        return self.age, reward, self.np_random.random() < 0.3, False, {}
""",
}
STUDY = """
seeds = 2
gamma = 0.8
samples = 3000
agents = [{{ name = "evi", args = {{ n = 100 }} }}, "pooled-evi"]

[[envs]]
name = "woods.py:Woods"
label = "woods"
args = {{ fuse = '{fuse}', spare = {spare}, after = {after} }}

[[envs]]
name = "FrozenLake-v1"
"""


def write_study(folder, after=0):
    """Returns the fuse. While that folder exists, one other process dies `after` so many steps."""
    study = STUDY.format(fuse=folder / "fuse", spare=os.getpid(), after=after)
    for name, text in (FILES | {"study.toml": study}).items():
        (folder / name).write_text(text)
    return folder / "fuse"


def results(folder):
    """The rows of results.csv, timings aside."""
    with Path(folder, "results.csv").open() as file:
        return [row | {"seconds": None} for row in csv.DictReader(file)]
