"""The rollouts of fitted policy iteration, on a model or an env, and their settings."""

import array
import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Floats
from edp_gym.learning.fitting.improvement import FinitePolicy, ImprovablePolicy
from edp_gym.learning.fitting.parallel_walks import ParallelWalks, Walk
from edp_gym.learning.fitting.stochastic_policy import StochasticPolicy
from edp_gym.learning.fitting.walkers import Paths, Walkers
from edp_gym.models.simulation.branching import Branching

# So many walkers share their noise, and there are at least so many such groups.
GROUP_SIZE, _FEWEST_GROUPS = 4, 4
# A walker's most steps in one update. More pass values further back, but mean fewer updates.
_STEPS, _EPISODE_STEPS = 64, 400
_TRIAL_STEPS = 200
# An update has so many states, and this share of those so far.
_FIRST_STATES, _GROWTH = 1024, 1 / 120
# Learning rates begin to fall after about so many states, and the draws double after so many.
_DECAY_STATES, _PRECISE_STATES = 100_000, 150_000
# λ within episodes, where each action is tried and where an actor is. Otherwise, at first and last.
_EPISODIC_TRACES, _ENDLESS_TRACES = (0.96, 0.75), (0.6, 0.9)
# Over the updates, the part of the extra discount that fades slowly, for the same two policies. On
# a chain that mixes slowly, a ranking of actions follows the values' errors further than an actor.
_LASTING_DISCOUNTS = 1.5, 0.2


class Settings(NamedTuple):
    """Those of one update.

    Attributes:
        drift: its weight in a running estimate.
        decay: falls from 1 towards 0, and scales the learning rates.
        extra_discount: on the differences between states. A long view of a poor policy has huge
            values, and they would be extrapolated wildly. So the view lengthens with the updates.
        trace: λ. Nearer to 1, errors in the values count for less, and a path's noise for more.
        draws: for each backup. Precision matters most later on.
        is_episodic: whether paths are whole episodes. Their ends then keep the values in check.
    """

    drift: float
    decay: float
    extra_discount: float
    trace: float
    draws: int
    is_episodic: bool


@dataclasses.dataclass
class ModelRollouts:
    """No setting depends on the budget, so learning may stop at any time, and go on later.

    Attributes:
        states, updates: so far.
        episode_length: under a total reward, the mean steps to termination in the last rollouts.
        gain: of the policy that is being improved, under average reward.
        earlier_states, earlier_updates: those that a policy to start from counts for.
    """

    walkers: Walkers
    states: int = 0
    updates: int = 0
    episode_length: float = _EPISODE_STEPS
    gain: float = 0.0
    earlier_states: int = 0
    earlier_updates: int = 0

    @classmethod
    def starting(cls, branching: Branching, rng: np.random.Generator) -> Self:
        walkers = Walkers.starting(branching, GROUP_SIZE * _FEWEST_GROUPS, rng)
        return cls(dataclasses.replace(walkers, group_size=GROUP_SIZE))

    @property
    def drift(self) -> float:
        return max(1 / max(self.updates, 1), 0.1)

    def settings(self, branching: Branching, policy: ImprovablePolicy) -> Settings:
        criterion = branching.criterion
        updates = self.updates + self.earlier_updates
        decay = (1 + (self.states + self.earlier_states) / _DECAY_STATES) ** -0.5
        draws = (2 if self.states < _PRECISE_STATES else 4) if branching.simulator.stochastic else 1
        if criterion.horizon or (criterion.needs_termination and self.episode_length < np.inf):
            trace = _EPISODIC_TRACES[not isinstance(policy, FinitePolicy)]
            return Settings(self.drift, decay, 0.0, trace, draws, True)
        lasting = _LASTING_DISCOUNTS[not isinstance(policy, FinitePolicy)]
        discount = 1 - 0.2 * np.exp(-updates / 30) - lasting / (100 + updates)
        extra_discount = 1 - discount / max(criterion.gamma, discount)
        trace = np.interp(np.exp(-updates / 60), [0, 1], _ENDLESS_TRACES[::-1])
        trace *= 1 - extra_discount
        return Settings(self.drift, decay, extra_discount, float(trace), draws, False)

    def walk(
        self, branching: Branching, policy: ImprovablePolicy, most: int, rng: np.random.Generator
    ) -> Paths:
        """Many small updates count for most at first, and precise ones later, of `most` states."""
        criterion, steps = branching.criterion, self._steps(branching)
        size = min(_FIRST_STATES + _GROWTH * (self.states + self.earlier_states / 2), most)
        count = GROUP_SIZE * max(int(size / steps / GROUP_SIZE), _FEWEST_GROUPS)
        if steps == criterion.horizon:
            self.walkers = Walkers.starting(branching, count, rng)
        elif criterion.horizon and not self.updates:  # their first episodes end at different times
            self.walkers.ages += (
                criterion.horizon * (self.walkers.places // GROUP_SIZE) // _FEWEST_GROUPS
            )
        walkers = self.walkers = self.walkers.resized(count, GROUP_SIZE)
        behaviour = policy.behaviour(branching, count, self.settings(branching, policy).decay, rng)
        paths = walkers.walk(branching, behaviour, steps, self._lifetime(branching), rng)
        self.states, self.updates = self.states + len(paths.rows), self.updates + 1
        if criterion.needs_termination:
            ends = int(paths.terminated.sum())
            self.episode_length = len(paths.rows) / ends if ends else np.inf
        elif not criterion.horizon:
            walkers.note_quartiles(paths)
        return paths

    def trial(
        self, branching: Branching, policy: Any, states: float, visited: Floats, seed: int
    ) -> Paths:
        """About so many states of a policy's paths, with no exploration.

        Where the start hardly counts, most begin at `visited` states, excursions among them.
        """
        criterion, rng = branching.criterion, np.random.default_rng(seed)
        is_endless = not (criterion.horizon or criterion.needs_termination)
        longest = _TRIAL_STEPS if is_endless else int(min(3 * self.episode_length, 1000)) + 1
        steps = criterion.horizon or min(branching.steps, longest)
        count = int(np.clip(states / steps, 16, 1024))
        walkers = Walkers.starting(branching, count, rng)
        if is_endless and branching.steps > 2 * steps:
            walkers.rows[count // 8 :] = rng.choice(visited, count - count // 8)
        return walkers.follow(branching, policy, steps, rng)

    def _steps(self, branching: Branching) -> int:
        if branching.criterion.needs_termination:
            return int(np.clip(1.2 * self.episode_length, 16, _EPISODE_STEPS))
        endless = int(min(16 + (self.updates + self.earlier_updates) / 2, _STEPS))
        return min(branching.criterion.horizon or endless, _EPISODE_STEPS)

    def _lifetime(self, branching: Branching) -> float:
        """A walker's mean steps. The first policies may lead far astray."""
        criterion = branching.criterion
        if criterion.horizon or criterion.needs_termination:
            return np.inf if criterion.horizon else branching.steps
        longest = branching.steps / 3 if criterion.is_discounted else 1e4
        return max(min(6 + (self.states + self.earlier_states) / 1280, longest), 1)

    def to_saved(self) -> dict[str, Any]:
        return vars(self) | {"walkers": vars(self.walkers)}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        return cls(**saved | {"walkers": Walkers(**saved["walkers"])})  # type: ignore[arg-type]


FIRST_BATCH = 512
# Larger groups take off more of the luck, but meet fewer different draws.
_WALKERS, _GROUP = 16, 4
_MOST_GROWTH, _MOST_NUMBERS = 8, 10**7  # of a batch, and in all its observations


@dataclasses.dataclass
class EnvRollouts:
    """No setting depends on the budget, so learning may stop at any time, and go on later.

    Attributes:
        samples, iterations: so far.
        luck: the share of the residuals that a group's shared noise explains. Where it is low, an
            action's rewards come late and surely, as in control, and long paths show them. Where it
            is high, as in inventory, short paths and many updates do better.
        unrewarded: the share of iterations in which no episode terminated and all rewards were
            alike. A far goal is sooner found by actions that persist, so they do by that much.
    """

    walkers: Walkers
    samples: int = 0
    iterations: int = 0
    luck: float = 0.0
    unrewarded: float = 0.0

    @classmethod
    def starting(cls, branching: Branching, rng: np.random.Generator) -> Self:
        count = min(_WALKERS, branching.simulator.batch_size)
        with branching.simulator.running():
            walkers = Walkers.starting(branching, count, rng)
        return cls(dataclasses.replace(walkers, group_size=min(_GROUP, count)))

    @property
    def drift(self) -> float:
        """The weight of the latest iteration in a running estimate."""
        return max(1 / max(self.iterations, 1), 0.1)

    def entropy(self, policy: StochasticPolicy) -> float:
        """The bonus for the policy's, where advantages have a standard deviation of 1.

        Noisy steps explore by themselves, and a quantity's own noise then hides its best level.
        """
        share = 0.1 if len(policy.quantities) else 0.4
        return float(0.05 * share**self.luck / (1 + self.samples / 1e5))

    def steps(self, batch: int) -> int:
        """Of each walker. Many updates count for most at first, and precise ones later."""
        growth = min((1 + self.samples / (1e4 * 8**self.luck)) ** 0.5, _MOST_GROWTH)
        most = _MOST_NUMBERS // self.walkers.rows.shape[1]
        return max(int(min(batch * growth, most)) // self.walkers.total, 1)

    def lifetime(self, branching: Branching) -> float:
        """A walker's mean steps. The first policies may lead far astray."""
        longest = np.inf if branching.criterion.horizon else max(branching.steps, 1000)
        steps = self.samples / self.walkers.total
        return float(min(40 * 0.3**self.luck + 2 * 0.08**self.luck * steps, longest))

    def walk(
        self, walks: ParallelWalks, policy: StochasticPolicy, batch: int, rng: np.random.Generator
    ) -> Paths:
        steps, lifetime = self.steps(batch), self.lifetime(walks.branching)
        if deadline.seconds_left() < np.inf:  # a slow env must leave time for more iterations
            affordable = deadline.seconds_left() / 8 / walks.seconds_per_sample / self.walkers.total
            steps = int(np.clip(affordable, min(steps, 4), steps))
        task = Walk(
            policy.without_optimisers(), steps, lifetime, self.unrewarded, int(rng.integers(2**63))
        )
        paths = walks.walk(self.walkers, task)
        self.samples, self.iterations = self.samples + len(paths.rows), self.iterations + 1
        blank = not (paths.terminated.any() or np.ptp(paths.rewards))
        self.unrewarded += self.drift * (blank - self.unrewarded)
        return paths

    def to_saved(self) -> dict[str, Any]:
        episodes = list(map(np.array, self.walkers.episodes or ()))
        return vars(self) | {"walkers": vars(self.walkers) | {"episodes": episodes}}

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> Self:
        rollouts = cls(**saved | {"walkers": Walkers(**saved["walkers"])})  # type: ignore[arg-type]
        rollouts.walkers.episodes = [
            array.array("d", episode) for episode in saved["walkers"]["episodes"]
        ]
        return rollouts
