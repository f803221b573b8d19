"""Reads a transition table from an env's `P`, and checks it against the env's own steps."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from edp_gym.adapters.from_env import statistical_tests
from edp_gym.adapters.from_env.hook import Restorer
from edp_gym.adapters.from_env.wrappers import active_wrappers, keeps_methods_of
from edp_gym.aliases import Bools, Env, Floats
from edp_gym.errors import ModelError, describe
from edp_gym.models.layouts import Outcomes
from edp_gym.models.model import TERMINATED
from edp_gym.models.spaces.numbering import Numbering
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


_CLASSES = {
    f"gymnasium.envs.toy_text.{name}"
    for name in ("frozen_lake.FrozenLakeEnv", "cliffwalking.CliffWalkingEnv", "taxi.TaxiEnv")
}


def is_toy_text(env: Env) -> bool:
    """Whether this is one of the three, with nothing around it that changes it."""
    base = env.unwrapped
    kind = type(base)
    if f"{kind.__module__}.{kind.__name__}" not in _CLASSES or not keeps_methods_of(base, kind):
        return False
    if getattr(base, "fickle_passenger", False):
        raise ModelError(
            "With fickle_passenger=True, Taxi's observation is not its whole state: the passenger "
            "has a hidden urge to change destination, which Taxi's table P leaves out. Turn it "
            "off."
        )
    return not active_wrappers(env)


def masks(base: Any, n_states: int) -> Bools | None:
    if not hasattr(base, "action_mask"):
        return None
    return np.array([base.action_mask(state) for state in range(n_states)], dtype=bool)


class ToyTextState(Restorer):
    """All three keep their whole state in `s`."""

    name, assumption = "its attribute s", "the env keeps its whole state in s"

    def to(self, state: int) -> Callable[[int], object]:
        base: Any = self.numbered.core.unwrapped
        reseed = self.generators.reseeder()

        def restore(seed: int) -> tuple[int, dict[str, Any]]:
            reseed(seed)
            base.s = state
            return state, info

        info = {"action_mask": base.action_mask(state)} if hasattr(base, "action_mask") else {}
        return restore


class NotATableError(ModelError):
    """`P` is something other than a transition table."""


def table_from(
    table: Any, states: Numbering, actions: Numbering, allowed: Bools | None, start: Floats
) -> TabularMDP:
    """An action that `table` leaves out, or whose row is empty or zero, is infeasible."""
    try:
        state_keys, _, rows = _flatten([table], states)
        action_keys, sizes, cells = _flatten(rows, actions)
        pairs = np.repeat(states.index_each(state_keys) * actions.size, sizes)
        entries = list(itertools.chain.from_iterable(cells))
        if set(map(len, entries)) != {4}:
            raise ValueError("an outcome does not have four parts")
        parts = list(itertools.chain.from_iterable(entries))
        probabilities, following, rewards, terminated = (parts[k::4] for k in range(4))
        outcomes = Outcomes(
            np.repeat(pairs + actions.index_each(action_keys), list(map(len, cells))),
            states.index_each(following),
            np.array(probabilities, dtype=float),
            np.array(rewards, dtype=float),
            np.array(terminated, dtype=bool),
        )
    except (TypeError, ValueError) as error:
        raise NotATableError(describe(error)) from None
    feasible = np.zeros((states.size, actions.size), dtype=bool)
    feasible.flat[outcomes.pairs[outcomes.probabilities != 0]] = True
    if allowed is not None:
        feasible &= allowed
    # A state with no action is terminal if episodes end on entering it, or never enter it.
    going_on = start > 0
    used = feasible.flat[outcomes.pairs] & (outcomes.probabilities != 0) & ~outcomes.terminated
    going_on[outcomes.following[used]] = True
    terminal = ~feasible.any(axis=1) & ~going_on
    return TabularMDP.from_outcomes(
        states, actions, outcomes, feasible=feasible, terminal=terminal, start=start
    )


def _flatten(tables: list[Any], numbering: Numbering) -> tuple[list[Any], list[int], list[Any]]:
    """All the keys, each table's size, and all the items. A table is a dict, or a list by index."""
    keys: list[Any] = []
    items: list[Any] = []
    for table in tables:
        keyed = hasattr(table, "keys")
        if not keyed and len(table) not in (0, numbering.size):
            raise ValueError(f"it lists {len(table)} entries for {numbering.size} points")
        keys.extend(table if keyed else map(numbering.point, range(len(table))))
        items.extend(table.values() if keyed else table)
    return keys, list(map(len, tables)), items
