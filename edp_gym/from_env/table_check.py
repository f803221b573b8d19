"""Whether an env does what its table says."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable

import numpy as np

from edp_gym.from_env import statistical_tests
from edp_gym.models.model import TERMINATED
from edp_gym.models.tabular import TabularMDP

_ALARM = math.log(1e6)


def disagreement(table: TabularMDP, seen: Iterable[tuple[int, int, int, float]]) -> str | None:
    """What contradicts the table in rows of (state, action, next state or TERMINATED, reward)."""
    by_pair: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for state, action, following, reward in seen:
        by_pair[state * table.n_actions + action].append((following, reward))
    outcomes = table.outcomes()
    ends = np.where(outcomes.terminated, TERMINATED, outcomes.following)
    evidence: dict[str, float] = {}
    for pair, observed in by_pair.items():
        name = table.pair_name(*divmod(pair, table.n_actions))
        row = slice(*np.searchsorted(outcomes.pairs, [pair, pair + 1]))
        claimed: dict[Hashable, float] = defaultdict(float)
        for following, probability in zip(
            ends[row].tolist(), outcomes.probabilities[row], strict=True
        ):
            claimed[following] += probability
        for following, reward in set(observed):
            listed = outcomes.rewards[row][ends[row] == following]
            if not len(listed):
                what = (
                    "ended"
                    if following == TERMINATED
                    else f"went to {table.states.name(following)}"
                )
                return f"in {name}, the env {what}, which P rules out"
            if not (np.abs(listed - reward) <= 1e-6 * np.abs(listed).max()).any():
                return f"in {name}, the env paid {reward:g}, and P says {listed[0]:g}"
        evidence[name] = statistical_tests.log_e_value(Counter(end for end, _ in observed), claimed)
    worst = max(evidence, key=evidence.__getitem__)
    if max(sum(evidence.values()), evidence[worst] - math.log(len(evidence))) > _ALARM:
        return f"its next states come at other rates than P gives, most of all in {worst}"
    return None
