"""An env's exact transition table, from enumerating the outcomes of its draws."""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from edp_gym import deadline
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.from_env.hook import Restorer
from edp_gym.adapters.from_env.numbered_env import NumberedEnv
from edp_gym.aliases import Floats, Ints
from edp_gym.errors import ModelError, describe
from edp_gym.models.layouts import Outcomes
from edp_gym.models.model import TERMINATED
from edp_gym.models.noise import probe_pairs
from edp_gym.models.spaces.numbering import Numbering, OpenNumbering
from edp_gym.models.tabular import TabularMDP
from edp_gym.progress import count_step
from edp_gym.runtime.rng import enumerating
from edp_gym.runtime.rng.distributions import NO_TAIL, warn_if_unfaded
from edp_gym.runtime.rng.enumerating import (
    EnumeratingRng,
    TooManyOutcomesError,
    truncation,
    widened,
)
from edp_gym.runtime.rng.generator import StepGenerator
from edp_gym.runtime.rng.global_generators import GlobalDraws
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

Result = TypeVar("Result")
_MAX_OUTCOMES = 20_000
# A path is dropped once it is this unlikely, provided that all such paths are no more than that.
_UNLIKELY, _NEGLIGIBLE = 1e-13, 1e-10


class _UnlikelyPathError(BaseException):
    """It passes the handlers in the user's code."""


class _PruningRng(EnumeratingRng):
    def next_slot(self) -> int:
        if self.weight() < _UNLIKELY:
            raise _UnlikelyPathError
        return super().next_slot()


class EnumeratingGenerator:
    """Runs an env's code once for each path of its draws.

    Args:
        plain: as for `workspace`.
        prunes: drop very unlikely paths, so that drawing until a result is accepted soon ends.
        most: outcomes of one search.
    """

    def __init__(
        self,
        generators: Generators,
        plain: bool = False,
        prunes: bool = False,
        most: int = 0,
    ) -> None:
        self.rng = (_PruningRng if prunes else EnumeratingRng)(*enumerating.workspace(0, plain))
        self._generators, self._most = generators, max(most, _MAX_OUTCOMES)
        self._stand_in, self.runs = StepGenerator(self.rng), 0

    def distribution_of(
        self, run: Callable[[], Result], reward: Callable[[Result], float] = lambda _: 0.0
    ) -> dict[Result, float]:
        """The probability of each result of `run`, which must be the same when it is replayed."""
        self.rng.begin()
        while True:
            probabilities: dict[Result, float] = Counter()  # type: ignore[assignment]
            dropped = 0.0
            for _ in range(self._most):
                try:
                    result, self.runs = run(), self.runs + 1
                    probabilities[result] += self.rng.weight()
                    self._replay(run, result)
                except _UnlikelyPathError:
                    if (dropped := dropped + self.rng.weight()) > _NEGLIGIBLE:
                        raise TooManyOutcomesError("its outcomes are too unlikely") from None
                if not self.rng.advance():
                    break
            else:
                raise TooManyOutcomesError(
                    f"one step has more than {self._most:,} outcomes of the draws"
                )
            sizes = [(abs(reward(result)), weight) for result, weight in probabilities.items()]
            if not self.rng.deepen(max(sizes)[0], sum(size * weight for size, weight in sizes)):
                total = sum(probabilities.values())
                return {result: weight / total for result, weight in probabilities.items()}

    def _replay(self, run: Callable[[], Result], result: Result) -> None:
        if path := enumerating.replay(self.rng):
            self._stand_in.source = path
            try:
                if run() != result:
                    raise NotDiscreteError(enumerating.UNLIKE_ITS_REPLAY)
            finally:
                self._stand_in.source = self.rng

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        real = self._generators.current()
        before = self._generators.states(real)
        with self._generators.replaced(self._stand_in):
            yield
        if self._generators.states(real) != before:
            raise NotDiscreteError(
                "it draws otherwise than by calling a NumPy Generator that it keeps"
            )


GLOBAL_DRAWS = "it draws from a global generator"
_PROBED_PAIRS = 40
# A reset may have so many paths for each first state: it may draw again, some ten times.
_PATHS_PER_START = 12


class FarTailError(Exception):
    """Enumeration failed, perhaps only because it went further into a tail than sampling does."""


class EnumeratedTable(TabularMDP):
    """An env's enumerated table. As in its sampled model, an unreached state has no action."""

    form = "enumerated table"
    truncation = NO_TAIL

    def _set_feasible(self, feasible: Any) -> None:
        self.feasible = feasible

    def states_in_use(self) -> Ints:
        return np.flatnonzero(self.feasible.any(axis=1))


def outcomes_of_first_steps(numbered: NumberedEnv) -> float:
    """Their mean number. It also checks that some later steps' draws are discrete."""
    generator, rng = EnumeratingGenerator(Generators(numbered.core)), np.random.default_rng(0)
    state, counts = TERMINATED, []
    with GlobalDraws() as draws:
        for seed in range(20):
            state = numbered.reset(seed) if state == TERMINATED else state
            action = int(rng.choice(np.flatnonzero(numbered.feasible[state])))
            generator.rng.begin()
            state, _ = _outcome(numbered, generator, action)
    if draws.seen:
        raise NotDiscreteError(GLOBAL_DRAWS)
    for seed in range(3):
        action = int(rng.choice(np.flatnonzero(numbered.feasible[numbered.reset(seed)])))
        counts.append(_count(numbered, generator, functools.partial(numbered.reset, seed), action))
    return float(np.mean(counts))


def require_few_outcomes(restorer: Restorer, most_steps: float) -> None:
    """Judge from some state-action pairs whether the outcomes of all can be enumerated."""
    numbered, generator, counted = restorer.numbered, EnumeratingGenerator(restorer.generators), 0
    pairs = probe_pairs(numbered.feasible, _PROBED_PAIRS).tolist()
    for state, action in (divmod(pair, numbered.actions.size) for pair in pairs):
        counted += _count(numbered, generator, functools.partial(restorer.to(state), 0), action)
        if counted / len(pairs) * numbered.feasible.sum() > most_steps:
            raise _too_many_outcomes(most_steps)


def _too_many_outcomes(most: float) -> TooManyOutcomesError:
    return TooManyOutcomesError(
        f"its steps have more than {most:,.0f} outcomes of the draws in all"
    )


def _count(
    numbered: NumberedEnv,
    generator: EnumeratingGenerator,
    restore: Callable[[], object],
    action: int,
) -> int:
    """The paths of one step's draws. Where they lead is not noted."""

    def run() -> None:
        restore()
        _step(numbered, generator, action)

    before = generator.runs
    generator.distribution_of(run)
    return generator.runs - before


def _step(numbered: NumberedEnv, generator: EnumeratingGenerator, action: int) -> tuple[Any, ...]:
    count_step()
    try:
        with generator.in_place():
            outcome: Any = numbered.core.step(numbered.actions.point(action))
            observation, reward, terminated, _, info = outcome
            reward, terminated = reward + 0.0, bool(terminated)
            if not isinstance(reward, np.ndarray):
                reward = float(reward)
    except NotDiscreteError:
        raise
    except Exception as error:
        raise NotDiscreteError(
            f"it fails on one outcome, or with an enumerating rng as np_random ({describe(error)})"
        ) from error
    return observation, reward, terminated, info


def _outcome(
    numbered: NumberedEnv, generator: EnumeratingGenerator, action: int
) -> tuple[int, float]:
    observation, reward, terminated, info = _step(numbered, generator, action)
    try:
        following = TERMINATED if terminated else numbered.states.index(observation)
        if not terminated and not numbered.feasible[following].any():
            numbered.enter(observation, info)
        numbered.state = following
        return following, env_api.as_reward(reward)
    except ModelError as error:
        raise numbered.blame(numbered.state, action, error) from None


def enumerate_env(
    restorer: Restorer, start: Floats, most_steps: float, plain: bool
) -> EnumeratedTable:
    """The table over the states that `restorer` knows, and all that they lead to.

    `start` is the observed distribution of first states, which serves if that cannot be enumerated.
    """
    generator, firsts = EnumeratingGenerator(restorer.generators, plain), start
    with GlobalDraws() as draws:
        with contextlib.suppress(NotDiscreteError):
            firsts = _first_states(restorer, start, plain)
        try:
            rows = _transitions(restorer, generator, most_steps)
        except (ModelError, NotDiscreteError) as error:
            if widened(generator.rng.position):
                raise FarTailError from error
            raise
    if draws.seen:
        raise NotDiscreteError(GLOBAL_DRAWS)
    table = _table(restorer.numbered, rows, firsts)
    table.start_observed, table.truncation = firsts is start, truncation(generator.rng.position)
    warn_if_unfaded(table.truncation)
    return table


def _transitions(restorer: Restorer, generator: EnumeratingGenerator, most_steps: float) -> Floats:
    """Rows of (state-action pair, next state, probability, reward)."""
    numbered = restorer.numbered
    queue = np.flatnonzero(numbered.feasible.any(axis=1)).tolist()
    queued, rows, seeds = {*queue, TERMINATED}, [], itertools.count()

    def run() -> tuple[int, float]:
        restore(next(seeds))  # a seed of its own, so that randomness in the hook shows
        numbered.state = state
        outcome = _outcome(numbered, generator, action)
        if outcome[0] not in queued:
            restorer.keep(state, action)
            queued.add(outcome[0])
            queue.append(outcome[0])
        return outcome

    check_pace = deadline.forecaster()
    for done, state in enumerate(queue):
        check_pace(done / len(queue))
        restore = restorer.to(state)
        for action in np.flatnonzero(numbered.feasible[state]).tolist():
            pair = state * numbered.actions.size + action
            known = restorer.certain and restorer.certain.get((state, action))
            outcomes = {known: 1.0} if known else generator.distribution_of(run, lambda x: x[1])
            rows += [(pair, reached, chance, paid) for (reached, paid), chance in outcomes.items()]
        steps = generator.runs
        if steps > most_steps / 100 and steps / (done + 1) * len(queue) > most_steps:
            raise _too_many_outcomes(most_steps)
    return np.array(rows)


def _first_states(restorer: Restorer, observed: Floats, plain: bool) -> Floats:
    numbered, start = restorer.numbered, np.zeros(len(observed))
    most = _PATHS_PER_START * int(np.count_nonzero(observed))
    generator = EnumeratingGenerator(restorer.generators, plain, prunes=True, most=most)

    def run() -> int:
        count_step()
        try:
            with generator.in_place():
                observation, info = numbered.core.reset()
            state = numbered.enter(observation, info)
        except Exception as error:
            raise NotDiscreteError from error
        restorer.keep_first()
        return state

    for state, probability in generator.distribution_of(run).items():
        start[state] += probability
    return start / start.sum() if start[observed > 0].all() else observed


def _table(numbered: NumberedEnv, rows: Floats, start: Floats) -> EnumeratedTable:
    states: Numbering = numbered.states
    if isinstance(states, OpenNumbering):
        states = states.closed()
    pairs, reached, probabilities, rewards = rows.T.copy()
    pairs, terminated = pairs.astype(np.int64), reached == TERMINATED
    following = np.where(terminated, pairs // numbered.actions.size, reached)
    outcomes = Outcomes(pairs, following, probabilities, rewards, terminated)
    feasible, start = numbered.feasible[: states.size].copy(), start[: states.size]
    return EnumeratedTable.from_outcomes(
        states, numbered.actions, outcomes, feasible=feasible, start=start
    )
