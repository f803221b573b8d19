"""What is tried on a few state-action pairs to check the enumeration of a `Problem`'s draws."""

import math
from collections import Counter
from typing import Any

import numpy as np

from edp_gym.aliases import Bools
from edp_gym.draws import distributions
from edp_gym.draws.enumerating import EnumeratingRng, workspace
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.models.probes import scattered
from edp_gym.problems import lookup
from edp_gym.problems.path_kernel import PairBatch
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
        outcomes, whole = _outcomes(simulator, pair, rng, _PATHS if k < _PAIRS else 3)
        if not whole or k >= _PAIRS:
            continue
        drawn = Counter(simulator.code.transition_or_ruin(*pair, real) for _ in range(_DRAWS))
        if any(_is_surprising(count, _DRAWS * outcomes[one]) for one, count in drawn.items()):
            raise NotDiscreteError(
                f"it gives other outcomes under a real Generator, from {problem.pair_name(*pair)}"
            )


def agrees_with_python(
    simulator: ProblemSimulator, known: lookup.Lookup, feasible: Bools, table: PairBatch
) -> bool:
    """Whether some rows of a table are what the step gives when it is run one path at a time."""
    problem, rng, code = simulator.problem, EnumeratingRng(*workspace()), simulator.code
    states, codes, left = problem.packed_states, lookup.codes_of(known), _checked_paths(table)
    for pair in (scattered(min(left, feasible.size)) * feasible.size).astype(int).tolist():
        index, choice = divmod(pair, feasible.shape[1])
        given = states.decode(codes[index]), problem.packed_actions.at_index(choice)
        if not problem.actions.on_strides(np.array(given[1])):
            continue
        if bool(code.feasible(*given)) != feasible[index, choice]:
            return False
        if not feasible[index, choice] or left <= 0:
            continue
        outcomes, whole = _outcomes(simulator, given, rng, min(left, _PATHS))
        row = slice(table.ends[pair - 1] if pair else 0, table.ends[pair])
        masses, paid = Counter[int](), 0.0
        for reached, weight in zip(table.following[row], table.weights[row], strict=True):
            masses[-1 if reached < 0 else codes[reached]] += weight
        for (flat, reward, terminated, _), weight in outcomes.items():
            masses[-1 if terminated else states.encode(flat)] -= weight
            paid += weight * reward
        near = 1e-9 * max(abs(outcome[1]) for outcome in outcomes)
        if min(masses.values()) < -1e-9 or (
            whole and abs(paid - table.rewards[pair].item()) > near
        ):
            return False
        left -= max(len(outcomes), table.paths // feasible.size)
    return True


def _checked_paths(table: PairBatch) -> int:
    """They cost about a fifth of the time that batching took."""
    return min(12 + table.paths // 5000, 1000)


def _outcomes(simulator: ProblemSimulator, pair: Any, rng: EnumeratingRng, paths: int) -> Any:
    """The probability of each outcome, on so many paths, and whether there are no more."""
    found: Any = Counter()
    rng.begin()
    for _ in range(paths):
        outcome = simulator.code.transition_or_ruin(*pair, rng)
        found[outcome] += rng.weight()
        if not rng.advance():
            return found, True
    return found, False


def _is_surprising(count: int, expected: float) -> bool:
    """By Chernoff's bound."""
    if not expected:
        return True
    return count * math.log(count / expected) - count + expected > _SURPRISE
