"""The transition table of a `Problem`, from the outcomes of all its state-action pairs."""

import copy

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools
from edp_gym.compiler.threads import in_threads
from edp_gym.draws.enumerating import (
    MAX_LOGGED_DRAWS,
    EnumeratingRng,
    TooManyOutcomesError,
    logged_draws,
)
from edp_gym.draws.tails import warn_if_unfaded
from edp_gym.operators.dead_ends import WithDeadEnds
from edp_gym.operators.matrix import MatrixExpectation
from edp_gym.problems.enumeration import MAX_TOTAL_PATHS, Enumeration, adapting
from edp_gym.problems.path_kernel import PairBatch
from edp_gym.progress import counting_steps


def _enumerate_all(found: Enumeration, feasible: Bools, keep: bool) -> list[PairBatch]:
    work = found.cost.paths * np.count_nonzero(feasible)
    if work > found.limit(MAX_TOTAL_PATHS):
        raise TooManyOutcomesError(f"its steps have about {work:.2g} outcomes of the draws in all")
    parts: dict[int, list[PairBatch]] = {}
    asked = []

    def run(a: int, b: int) -> None:
        batches = found.batches(a, b, room := found.new_workspace())
        parts[a] = [copy.deepcopy(batch) for batch in batches if keep]
        asked.append(logged_draws(EnumeratingRng(*room)))

    with counting_steps("Enumerating the transitions"):
        in_threads(run, feasible.size, 3 * work * found.kernel.compiled)
    if None not in asked:
        draws = sorted({draw for some in asked for draw in some or ()})
        found.logged_draws = draws if len(draws) < MAX_LOGGED_DRAWS else None
    return [batch for first in sorted(parts) for batch in parts[first]]


@adapting
def survey(found: Enumeration, feasible: Bools) -> None:
    """Enumerate every pair only to fill in `logged_draws`."""
    _enumerate_all(found, feasible, keep=False)


def _searched(found: Enumeration, feasible: Bools) -> PairBatch:
    entries = found.cost.entries * np.count_nonzero(feasible)
    validation.require_memory(
        (28 + 60 * found.simulator.semi_markov) * entries + 40 * feasible.size,
        f"A table of {entries:.2g} transitions",
        "Use an agent that samples, such as PooledEVI or EVI.",
    )
    parts = _enumerate_all(found, feasible, keep=True)
    found.kernel.warn_if_slow()
    return PairBatch.joined(parts)


@adapting
def table(found: Enumeration, feasible: Bools) -> MatrixExpectation:
    timed = found.simulator.semi_markov
    rewards, ends, following, weights, durations, _ = (
        found.batched.table if found.batched else _searched(found, feasible)
    )
    terminal, last = np.flatnonzero(following < 0), np.flatnonzero(found.known.last)
    if found.batched and len(terminal):
        following, weights = following.copy(), weights.copy()
    following[terminal], weights[terminal], rewards.reshape(feasible.shape)[last] = 0, 0, 0
    warn_if_unfaded(found.truncation)
    finite = feasible & np.isfinite(rewards).reshape(feasible.shape)
    kind = MatrixExpectation if finite.any(axis=1).all() else WithDeadEnds
    made = kind(
        np.append(0, ends), following, weights, rewards, finite, len(terminal) + len(last) > 0
    )
    made.durations = durations if timed else None
    return made
