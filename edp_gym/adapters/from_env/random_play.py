"""Seeded random play of an env, and what it shows of the env's observations."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.from_env.numbered_env import NumberedEnv
from edp_gym.errors import HiddenStateError
from edp_gym.models import spaces
from edp_gym.models.model import TERMINATED
from edp_gym.models.problems.reachable import chao_bound
from edp_gym.runtime.rng.global_generators import GlobalDraws

Outcome: TypeAlias = tuple[int, float]


class PlayedStep(NamedTuple):
    """A recorded step. `age` counts its episode's earlier steps; `origin` is the reset's seed."""

    origin: int
    age: int
    state: int
    action: int
    seed: int
    outcome: Outcome


class RandomPlay:
    """Seeded random play of an env. Use it inside `global_generators_kept`."""

    def __init__(self, numbered: NumberedEnv) -> None:
        self.numbered = numbered
        self._rng = np.random.default_rng(0)
        self._tried: Counter[tuple[int, int]] = Counter()
        self.generators = Generators(numbered.core)
        with GlobalDraws() as draws:
            list(self.play(20))  # an env may make its generators on its first reset or step
        self.generators = Generators(numbered.core, draws.seen)

    def new_seed(self) -> int:
        return int(self._rng.integers(2**53))

    def reset(self, seed: int) -> int:
        self.generators.reseed(seed)
        return self.numbered.reset(seed)

    def repeat(self, step: PlayedStep) -> Outcome:
        """Take the step again, from wherever the env now is."""
        self.generators.reseed(step.seed)
        self.numbered.state = step.state
        return self.numbered.step(step.action)[:2]

    def play(self, steps: int, before: Callable[[], object] = lambda: None) -> Iterator[PlayedStep]:
        """Favour the actions tried least. Short episodes alternate with full-length ones."""
        numbered, rng = self.numbered, self._rng
        age, length, origin, long_steps = 0, 0, 0, 0
        for taken in range(steps):
            if age >= length:
                origin, age = int(rng.integers(2**32)), 0
                length = (
                    numbered.time_limit
                    if long_steps <= taken * 0.7
                    else min(numbered.time_limit, 12)
                )
                self.reset(origin)
            state, seed = numbered.state, self.new_seed()
            allowed = np.flatnonzero(numbered.feasible[state])
            two = allowed[rng.integers(len(allowed), size=2)].tolist()
            action = min(two, key=lambda action: self._tried[state, action])
            self._tried[state, action] += 1
            before()
            self.generators.reseed(seed)
            following, reward, truncated = numbered.step(action)
            yield PlayedStep(origin, age, state, action, seed, (following, reward))
            long_steps += length > 12
            age = length if following == TERMINATED or truncated else age + 1

    def replay(self, steps: list[PlayedStep]) -> Iterator[int]:
        """Play the episodes again, and stop before each step with its number."""
        for k, step in enumerate(steps):
            if step.age == 0:
                self.reset(step.origin)
            yield k
            self.repeat(step)


def same(first: Outcome, second: Outcome) -> bool:
    return first[0] == second[0] and abs(first[1] - second[1]) <= 1e-6 * abs(first[1])


# Play ends after so many steps, or so many in a row that meet no new state.
_STEPS, _PATIENCE = 1500, 300
# A float is taken to be continuous if it takes more than so many values in so many steps.
_FEW_VALUES, _STEPS_TO_TELL = 450, 600


class Survey:
    """Use it inside `global_generators_kept`.

    Attributes:
        is_continuous: whether some float of the observation hardly ever repeats a value.
        actions: how many are feasible in a state, on average.
        fewest_pairs: an estimate from below of the state-action pairs that can be reached.
        steers_unseen: whether one observation and action, with no draw, led to two observations.
    """

    def __init__(self, numbered: NumberedEnv) -> None:
        self._play, self._steps = RandomPlay(numbered), list[PlayedStep]()
        self._leads_to: dict[tuple[int, int], int] = {}
        self.is_continuous = self.steers_unseen = False
        first_met: dict[int, int] = {}
        for k, step in enumerate(self._play.play(_STEPS)):
            self._steps.append(step)
            first_met.setdefault(step.state, k)
            if k == _STEPS_TO_TELL:
                floats = ~spaces.whole_columns(numbered.states.space)
                columns = numbered.states.rows(np.array(list(first_met))).T[floats]
                self.is_continuous = any(len(set(column)) > _FEW_VALUES for column in columns)
            self.steers_unseen = self._contradicts(step)
            stale = k - next(reversed(first_met.values())) > _PATIENCE
            if self.is_continuous or self.steers_unseen or stale:
                break
        visits = np.unique([step.state for step in self._steps], return_counts=True)[1]
        self.actions = float(numbered.feasible[list(first_met)].sum(axis=1).mean())
        self.fewest_pairs = chao_bound(visits) * self.actions

    def _contradicts(self, step: PlayedStep) -> bool:
        generators, (following, _) = self._play.generators, step.outcome
        after = generators.states()
        generators.reseed(step.seed)
        if following == TERMINATED or generators.states() != after:
            return False
        return self._leads_to.setdefault((step.state, step.action), following) != following

    def require_markov(self) -> None:
        """A generator that is out of our reach would look the same, but could not be replayed."""
        if not self.steers_unseen:
            return
        for step in itertools.chain(self._steps, self._steps):
            if not step.age:
                self._play.reset(step.origin)
            if self._play.repeat(step)[0] != step.outcome[0]:
                return
        raise HiddenStateError(
            "The observation is not the whole state: with no draw, the same action leads from it "
            "to different ones."
        )
