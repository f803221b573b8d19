"""What is tried on a few state-action pairs before a `Problem`'s draws are enumerated."""

import math
from collections import Counter
from typing import Any

import numpy as np

from edp_gym.draws import distributions
from edp_gym.draws.enumerating import EnumeratingRng, workspace
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.problems.simulator import ProblemSimulator

# The pairs compared with NumPy, the most paths of each, and the draws of each.
_PAIRS, _PATHS, _DRAWS = 6, 200, 25
# A count of an outcome is put down to chance unless its probability is below e to minus this.
_SURPRISE = 25


def require_discrete(simulator: ProblemSimulator) -> None:
    """Raise `NotDiscreteError` unless enumeration seems to give what a real `Generator` does."""
    problem, probes = simulator.problem, simulator.probes
    kinds = {distribution.kind for step in probes.distributions for distribution in step}
    if kinds & {distributions.NORMAL, distributions.GAMMA, distributions.BETA}:
        raise NotDiscreteError("it draws from a continuous distribution")
    rng, real = EnumeratingRng(*workspace(plain=True)), np.random.default_rng(0)
    for k, (row, move) in enumerate(zip(probes.states[::5], probes.actions[::5], strict=True)):
        pair = problem.packed_states.read(row), problem.packed_actions.read(move)
        outcomes = _outcomes(simulator, pair, rng, _PATHS if k < _PAIRS else 3)
        if outcomes is None or k >= _PAIRS:
            continue
        drawn = Counter(simulator.code.transition_or_ruin(*pair, real) for _ in range(_DRAWS))
        if any(_is_surprising(count, _DRAWS * outcomes[one]) for one, count in drawn.items()):
            raise NotDiscreteError(
                f"it gives other outcomes under a real Generator, from {problem.pair_name(*pair)}"
            )


def _outcomes(simulator: ProblemSimulator, pair: Any, rng: EnumeratingRng, paths: int) -> Any:
    """The probability of each outcome, or None if there are more paths."""
    found: Any = Counter()
    rng.begin()
    for _ in range(paths):
        outcome = simulator.code.transition_or_ruin(*pair, rng)
        found[outcome] += rng.weight()
        if not rng.advance():
            return found
    return None


def _is_surprising(count: int, expected: float) -> bool:
    """By Chernoff's bound."""
    if not expected:
        return True
    return count * math.log(count / expected) - count + expected > _SURPRISE
