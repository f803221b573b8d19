"""A breadth-first search for the states that a `Problem`'s start can reach."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Ints
from edp_gym.draws.enumerating import EnumeratingRng, TooManyOutcomesError, logged_draws
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.errors import MinusInfinityError, ModelError
from edp_gym.problems import lookup
from edp_gym.problems.enumeration import (
    FEW_PATHS,
    MAX_TOTAL_PATHS,
    Enumeration,
    adapting,
    too_many_states,
)
from edp_gym.problems.state_count import has_more_states
from edp_gym.progress import counting_steps

# `solve` enumerates no more paths than the first. After the others, the search projects its work,
# and estimates the number of states.
_MAX_SOLVED_PATHS, _PATHS_TO_PROJECT, _PATHS_TO_ESTIMATE = 3e9, 2e7, 5e7


class Reached(NamedTuple):
    """As for a `CodedNumbering`."""

    codes: Ints | None
    earliest: Ints | None


@adapting
def reach(found: Enumeration, firsts: Ints, most_states: int) -> Reached:
    """From the states of these codes.

    Under a horizon it still goes on as far as it can, so that every state has a value at every
    time. Only if that fails does it keep to the states that are reached in time.
    """
    if found.batched:
        return Reached(None if found.known.mode == lookup.WHOLE else found.known.codes, None)
    found.known, horizon = lookup.subset(firsts, found.size), found.simulator.horizon or 0
    search, ends, earliest = _Search(found, most_states), [0, len(firsts)], None
    with counting_steps("Finding the states"):
        while len(ends) < horizon + 2 and ends[-2] < ends[-1]:
            search.expand(ends[-2], ends[-1], horizon)
            ends.append(int(found.known.used[0]))
        try:
            search.expand(ends[-2], 2**62 // len(found.usable), None)
        except (ModelError, NotDiscreteError) as error:
            if not horizon or isinstance(error, MinusInfinityError):
                raise
            earliest = np.repeat(np.arange(horizon + 1), np.diff(ends))
    found.logged_draws = logged_draws(EnumeratingRng(*search.work)) if search.complete else None
    codes = found.known.codes[: found.known.used[0] if earliest is None else len(earliest)]
    order = np.argsort(codes)
    codes, earliest = codes[order], None if earliest is None else earliest[order]
    whole = len(codes) == found.size and earliest is None
    found.known = lookup.whole(len(codes)) if whole else lookup.subset(codes, found.size)
    if earliest is not None:
        found.known = found.known._replace(last=earliest == horizon)
    if not found.check():
        return reach(found, firsts, most_states)
    found.kernel.warn_if_slow()
    return Reached(None if whole else codes, earliest)


class _Search:
    """`complete` says whether it went through every pair that it was asked to."""

    def __init__(self, found: Enumeration, most_states: int) -> None:
        self._found, self._most_states, self.work = found, most_states, found.new_workspace()
        self._paths = self._pairs = 0
        self._estimated, self.complete = set[int | None](), True

    def expand(self, first: int, stop: int, horizon: int | None) -> None:
        """Add the successors of the states that were found from `first` to `stop`."""
        found, most, actions = self._found, self._most_states, len(self._found.usable)
        for batch in found.batches(first * actions, stop * actions, self.work, most):
            self._paths, self._pairs = self._paths + batch.paths, self._pairs + len(batch.rewards)
            costly = self._paths > FEW_PATHS * self._pairs
            if costly and found.known.used[0] == found.size:
                self.complete = False
                return
            late = self._paths > found.limit(_PATHS_TO_ESTIMATE)
            if late and found.size > most and horizon not in self._estimated:
                self._estimated.add(horizon)
                if has_more_states(found.simulator, most, horizon):
                    raise too_many_states(most)
            self._require_affordable(costly)

    def _require_affordable(self, costly: bool) -> None:
        """Give up as soon as the states found so far would take too long to go through."""
        found, paths = self._found, self._paths
        if found.small or paths < found.limit(_PATHS_TO_PROJECT):
            return
        projected = paths * max(int(found.known.used[0]) * len(found.usable) / self._pairs, 1)
        most = _MAX_SOLVED_PATHS if costly or found.one_off else MAX_TOTAL_PATHS
        if projected > found.limit(most):
            raise TooManyOutcomesError(f"its steps have more than {projected:.0e} outcomes in all")
