"""Estimates how many states a `Problem` can reach, without finding them all."""

import contextlib

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.problems.simulator import ProblemSimulator

# Paths meet mostly in their first steps, so the later ones are also counted alone.
_STEPS, _FIRST_STEPS = 50, 10


def has_more_states(simulator: ProblemSimulator, most: float, horizon: int | None) -> bool:
    """Whether random play repeats states so seldom that over `most` must be reachable."""
    python = simulator.anew(compiles=False)
    for paths in (20, 300):
        visits = _random_play(python, paths, min(horizon or _STEPS, _STEPS))
        parts = [np.concatenate(part) for part in (visits, visits[_FIRST_STEPS:]) if part]
        fewest = max(chao_bound(np.unique(rows, axis=0, return_counts=True)[1]) for rows in parts)
        if fewest > most or fewest < 10 * len(parts[0]):
            break
    return fewest > most


def _random_play(simulator: ProblemSimulator, paths: int, steps: int) -> list[Floats]:
    rng, actions = np.random.default_rng(0), simulator.problem.actions
    states = simulator.start(paths, rng)
    visits = [states.rows]
    with contextlib.suppress(ModelError):  # the search will meet the fault, and say where it is
        while len(visits) < steps and len(states):
            low, high = simulator.box(states)
            moves = actions.between(low, high, rng.random(low.shape))
            moves = simulator.projected(states, moves, low, high)
            uniforms = rng.random((len(states), 1, simulator.dimension))
            states, _, terminated, *_ = simulator.advance(states, moves, uniforms)
            states = states[~terminated]
            visits.append(states.rows)
    return visits


def chao_bound(visits: Ints) -> float:
    """Chao's lower bound on the number of species, from how often each known one was met."""
    once, twice = np.count_nonzero(visits == 1), np.count_nonzero(visits == 2) + 1
    return float(len(visits) + once**2 / (2 * (twice + 3 * np.sqrt(twice))))
