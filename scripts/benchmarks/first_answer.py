"""The time to an answer after a modeller's change: a new value, or an edited step."""

import dataclasses
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import modelling
import numpy as np

from edp_gym import Problem, solve
from edp_gym.agents import EVI
from timing import race, seconds, verdict

ONE_LINE = "import numba, gymnasium, scipy; numba.njit(lambda x: x + 1)(1)"
COSTS = np.linspace(5, 15, 30).tolist()


def buses_in_numpy():
    mileage, values = np.arange(90), []
    for replacement in COSTS:
        keep = np.zeros((90, 90))
        np.add.at(
            keep,
            (mileage[:, None], np.minimum(mileage[:, None] + [0, 1, 2], 89)),
            [0.35, 0.6, 0.05],
        )
        moves = np.stack([keep, keep[0 * mileage]])
        rewards, policy = np.stack([-0.003 * mileage, np.full(90, -replacement)]), None
        better = np.zeros(90, int)
        while not np.array_equal(policy, policy := better):
            own = np.linalg.solve(
                np.eye(90) - 0.9999 * moves[policy, mileage], rewards[policy, mileage]
            )
            better = (rewards + 0.9999 * moves @ own).argmax(axis=0)
        values.append(own)
    return values


def buses():
    problems = map(modelling.bus_engine, COSTS)
    return [solve(problem, verbose=False, **keywords).values for problem, keywords in problems]


def thirty_buses():
    first = seconds(buses)
    np.testing.assert_allclose(buses(), buses_in_numpy(), rtol=1e-8)
    t = race({"ours": buses, "NumPy": buses_in_numpy})
    what = f"thirty buses in {t['ours']:.2g} s ({first:.2g} s at first), NumPy {t['NumPy']:.2g} s"
    verdict(what, t["ours"] / t["NumPy"], at_most=5)


@dataclasses.dataclass
class Shop:
    penalty: int
    rate: float

    def step(self, stock, order, rng):
        left = stock - rng.poisson(self.rate)
        return min(max(left, 0) + order, 999), -(max(left, 0) + self.penalty * max(-left, 0))


def in_a_closure(penalty, rate):
    def step(stock, order, rng):
        left = stock - rng.poisson(rate)
        return min(max(left, 0) + order, 999), -(max(left, 0) + penalty * max(-left, 0))

    return step


def in_an_array(*given):
    numbers = np.array(given)

    def step(stock, order, rng):
        left = stock - rng.poisson(numbers[1])
        return min(max(left, 0) + order, 999), -(max(left, 0) + numbers[0] * max(-left, 0))

    return step


def new_values():
    holders = {
        "a closure": in_a_closure,
        "a dataclass": lambda *own: Shop(*own).step,
        "an array": in_an_array,
    }
    methods = {
        "solve": lambda problem: solve(problem, gamma=0.95, verbose=False),
        "compiled EVI": lambda problem: EVI(problem, gamma=0.95, n=50, seed=0).learn(iterations=60),
    }
    for (holder, step_of), (name, method) in itertools.product(holders.items(), methods.items()):

        def run(k, step_of=step_of, method=method):
            method(Problem(step_of(4 + k, 5 + k / 100), range(1000), range(12)))

        fresh = itertools.count(1)
        t = race({"same": lambda: run(0), "new": lambda fresh=fresh: run(next(fresh))}, repeats=9)
        verdict(
            f"{name}, a new value in {holder}, {t['new']:.2g} s", t["new"] / t["same"], at_most=1.2
        )


def edited_steps():
    """The library's own kernels are on disk from the first run, as for anyone who has edited."""
    program, edits = Path(modelling.__file__), map(str, itertools.count())

    def process(cache, *arguments):
        with tempfile.TemporaryDirectory() as empty:
            own = os.environ | {"NUMBA_CACHE_DIR": cache or empty}
            return subprocess.check_output([sys.executable, *arguments], env=own, text=True)

    with tempfile.TemporaryDirectory() as cache:
        for name in (shape.__name__ for shape in modelling.TUNED_ON + modelling.HELD_OUT):
            states = int(process(cache, program, name, "0"))
            t = race(
                {
                    "one line": lambda: process(cache, "-c", ONE_LINE),
                    "edited": lambda name=name: process(cache, program, name, next(edits)),
                    "cold": lambda name=name: process("", program, name, next(edits)),
                },
                repeats=3,
            )
            what = f"{name}, {states:,} states, in {t['edited']:.2g} s ({t['cold']:.2g} s cold)"
            verdict(f"{what} against {t['one line']:.2g} s", t["edited"] / t["one line"], at_most=2)


if __name__ == "__main__":
    thirty_buses()
    new_values()
    edited_steps()
