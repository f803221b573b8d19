"""A `Problem`'s initial distribution, and the states that can be reached from it."""

import contextlib
import itertools
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.errors import MinusInfinityError, ModelError
from edp_gym.models.problems import lookup
from edp_gym.models.problems.enumeration import (
    FEW_PATHS,
    MAX_TOTAL_PATHS,
    Enumeration,
    adapting,
    too_many_states,
)
from edp_gym.models.problems.problem import Problem
from edp_gym.models.problems.simulator import ProblemSimulator
from edp_gym.models.simulation.rollouts import play
from edp_gym.models.simulation.simulator import States
from edp_gym.progress import counting_steps
from edp_gym.runtime.rng.enumerating import (
    EnumeratingRng,
    TooManyOutcomesError,
    logged_draws,
    workspace,
)
from edp_gym.runtime.rng.inverse_transform import RecordingRng
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

_STARTS = 50_000
_TAILS = [*(10.0 ** -np.arange(4, 15, 0.5)), *(1 - 10.0 ** -np.arange(4, 15, 0.5))]


class Initial(NamedTuple):
    """`draws` is 0 if it is exact. If not, a state that only a far tail gives has probability 0."""

    rows: Floats
    probabilities: Floats
    draws: int = 0

    @property
    def assumptions(self) -> tuple[str, ...]:
        sampled = f"start gives no state beyond those of {self.draws:,} draws and of their tails"
        return (sampled,) if self.draws else ()


def initial_distribution(problem: Problem) -> Initial | None:
    if problem.start is None:
        return None
    rng, chances = EnumeratingRng(*workspace(plain=True)), Counter[Any]()
    rng.begin()
    with contextlib.suppress(NotDiscreteError):
        for _ in range(_STARTS):
            row = tuple(problem.first_row(rng))
            chances[row] += rng.weight()  # type: ignore[assignment]
            if not rng.advance():
                return _normalised(chances)
    generator = np.random.default_rng(0)
    chances = Counter(tuple(problem.first_row(generator)) for _ in range(_STARTS))
    problem.first_row(usual := RecordingRng(generator.random))
    for k, u in itertools.product(range(min(len(usual.uniforms), 64)), _TAILS):
        uniforms = [*usual.uniforms[:k], float(u), *usual.uniforms[k + 1 :]]
        with contextlib.suppress(ModelError):
            chances[tuple(problem.first_row(RecordingRng.replaying(uniforms)))] += 0
    return _normalised(chances, _STARTS)


def _normalised(weights: Counter[Any], draws: int = 0) -> Initial:
    column = np.array(list(weights.values()))
    return Initial(np.array(list(weights)), column / column.sum(), draws)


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
    visits, rng = list[Floats](), np.random.default_rng(0)
    with contextlib.suppress(ModelError):  # the search will meet the fault, and say where it is
        for step in play(simulator, _WithinBounds(rng), paths, steps, rng):
            visits.append(step.states.rows)
    return visits or [simulator.start(paths, rng).rows]


class _WithinBounds(NamedTuple):
    """Random actions, with no need to ask `feasible` about every one."""

    rng: np.random.Generator

    def act(self, simulator: Any, states: States, t: int, paths: Ints) -> Floats:
        low, high = simulator.box(states)
        moves = simulator.problem.actions.between(low, high, self.rng.random(low.shape))
        return np.asarray(simulator.projected(states, moves, low, high))


def chao_bound(visits: Ints) -> float:
    """Chao's lower bound on the number of species, from how often each known one was met."""
    once, twice = np.count_nonzero(visits == 1), np.count_nonzero(visits == 2) + 1
    return float(len(visits) + once**2 / (2 * (twice + 3 * np.sqrt(twice))))


# `solve` enumerates no more paths than the first. After the others, the search projects its work,
# and estimates the number of states.
_MAX_SOLVED_PATHS, _PATHS_TO_PROJECT, _PATHS_TO_ESTIMATE = 3e9, 2e7, 5e7


class Reached(NamedTuple):
    """As for a `CodedNumbering`."""

    codes: Ints | None
    earliest: Ints | None


@adapting
def reach(enumeration: Enumeration, firsts: Ints, most_states: int) -> Reached:
    """From the states of these codes.

    Under a horizon it still goes on as far as it can, so that every state has a value at every
    time. Only if that fails does it keep to the states that are reached in time.
    """
    if enumeration.batched:
        return Reached(
            None if enumeration.known.mode == lookup.WHOLE else enumeration.known.codes, None
        )
    enumeration.known, horizon = (
        lookup.subset(firsts, enumeration.size),
        enumeration.simulator.horizon or 0,
    )
    search, ends, earliest = _Search(enumeration, most_states), [0, len(firsts)], None
    with counting_steps("Finding the states"):
        while len(ends) < horizon + 2 and ends[-2] < ends[-1]:
            search.expand(ends[-2], ends[-1], horizon)
            ends.append(int(enumeration.known.used[0]))
        try:
            search.expand(ends[-2], 2**62 // len(enumeration.usable), None)
        except (ModelError, NotDiscreteError) as error:
            if not horizon or isinstance(error, MinusInfinityError):
                raise
            earliest = np.repeat(np.arange(horizon + 1), np.diff(ends))
    enumeration.logged_draws = (
        logged_draws(EnumeratingRng(*search.work)) if search.complete else None
    )
    codes = enumeration.known.codes[
        : enumeration.known.used[0] if earliest is None else len(earliest)
    ]
    order = np.argsort(codes)
    codes, earliest = codes[order], None if earliest is None else earliest[order]
    whole = len(codes) == enumeration.size and earliest is None
    enumeration.known = (
        lookup.whole(len(codes)) if whole else lookup.subset(codes, enumeration.size)
    )
    if earliest is not None:
        enumeration.known = enumeration.known._replace(last=earliest == horizon)
    if not enumeration.check():
        return reach(enumeration, firsts, most_states)
    enumeration.kernel.warn_if_slow()
    return Reached(None if whole else codes, earliest)


class _Search:
    """`complete` says whether it went through every pair that it was asked to."""

    def __init__(self, enumeration: Enumeration, most_states: int) -> None:
        self._enumeration, self._most_states, self.work = (
            enumeration,
            most_states,
            enumeration.new_workspace(),
        )
        self._paths = self._pairs = 0
        self._estimated, self.complete = set[int | None](), True

    def expand(self, first: int, stop: int, horizon: int | None) -> None:
        """Add the successors of the states that were found from `first` to `stop`."""
        enumeration, most, actions = (
            self._enumeration,
            self._most_states,
            len(self._enumeration.usable),
        )
        for batch in enumeration.batches(first * actions, stop * actions, self.work, most):
            self._paths, self._pairs = self._paths + batch.paths, self._pairs + len(batch.rewards)
            costly = self._paths > FEW_PATHS * self._pairs
            if costly and enumeration.known.used[0] == enumeration.size:
                self.complete = False
                return
            late = self._paths > enumeration.limit(_PATHS_TO_ESTIMATE)
            if late and enumeration.size > most and horizon not in self._estimated:
                self._estimated.add(horizon)
                if has_more_states(enumeration.simulator, most, horizon):
                    raise too_many_states(most)
            self._require_affordable(costly)

    def _require_affordable(self, costly: bool) -> None:
        """Give up as soon as the states found so far would take too long to go through."""
        enumeration, paths = self._enumeration, self._paths
        if enumeration.small or paths < enumeration.limit(_PATHS_TO_PROJECT):
            return
        projected = paths * max(
            int(enumeration.known.used[0]) * len(enumeration.usable) / self._pairs, 1
        )
        most = _MAX_SOLVED_PATHS if costly or enumeration.one_off else MAX_TOTAL_PATHS
        if projected > enumeration.limit(most):
            raise TooManyOutcomesError(f"its steps have more than {projected:.0e} outcomes in all")
