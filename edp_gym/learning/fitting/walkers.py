"""Many paths that follow a policy side by side, with some exploration, and go on between calls."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.learning.fitting.sampler import outlying
from edp_gym.models.simulation.branching import Branching, Pairs
from edp_gym.models.simulation.simulator import Episode, States

# From states to the actions to note, those to play, and which are far from the policy's own.
Behaviour = Callable[[States], tuple[Floats, Floats, Bools]]
_ASTRAY = 10


class Paths(NamedTuple):
    """Step by step, and within a step walker by walker.

    Attributes:
        actions: what the behaviour noted.
        following: the rows that were reached, before any restart.
        discounts: by step and walker, the discount on what follows, or 0 at a restart.
        restarted: by step and walker, whether a new episode follows.
        explored: by step and walker, whether the action was far from the policy's own.
    """

    rows: Floats
    actions: Floats
    rewards: Floats
    following: Floats
    terminated: Bools
    discounts: Floats
    restarted: Bools
    explored: Bools

    def summed(self, terms: Floats, trace: float) -> Floats:
        """Each row of terms plus those later on its path, with weights that fall by γ·`trace`."""
        sums = terms.reshape(*self.discounts.shape, -1).copy()
        for t in reversed(range(len(sums) - 1)):
            sums[t] += trace * self.discounts[t, :, None] * sums[t + 1]
        return sums.reshape(terms.shape)

    @classmethod
    def side_by_side(cls, parts: Sequence["Paths"]) -> "Paths":
        """Those of all the walkers, from those of each part of them."""
        steps = len(parts[0].discounts)

        def joined(tables: Sequence[Any]) -> Any:
            by_step = [table.reshape(steps, -1, *table.shape[1:]) for table in tables]
            return np.concatenate(by_step, axis=1).reshape(-1, *tables[0].shape[1:])

        fields = list(zip(*parts, strict=True))
        return cls(*map(joined, fields[:-3]), *map(np.hstack, fields[-3:]))


@dataclasses.dataclass
class Walkers:
    """All of them, or a part that walks just as it would among all.

    Attributes:
        quartiles: of the last paths' states and rewards.
        episodes: on an env, how each came to its state.
        group_size: so many neighbours share their noise: that of steps, restarts and first states.
        first, total: of a part, the place of its first walker, and the number of all.
    """

    rows: Floats
    ages: Floats
    quartiles: Floats
    episodes: list[Episode] | None = None
    group_size: int = 1
    first: int = 0
    total: int = 0

    def __post_init__(self) -> None:
        self.total = self.total or len(self.rows)

    @classmethod
    def starting(cls, branching: Branching, count: int, rng: np.random.Generator) -> "Walkers":
        states = branching.start(count, rng)
        quartiles = np.zeros((2, states.rows.shape[1] + 1))
        return cls(states.rows, np.zeros(count), quartiles, branching.simulator.episodes(states))

    @property
    def places(self) -> Ints:
        return self.first + np.arange(len(self.rows))

    def parts(self, count: int) -> list["Walkers"]:
        assert self.episodes
        ends = [len(self.rows) * k // count for k in range(count + 1)]
        return [
            dataclasses.replace(
                self, rows=self.rows[a:b], ages=self.ages[a:b], episodes=self.episodes[a:b], first=a
            )
            for a, b in itertools.pairwise(ends)
        ]

    def gather(self, parts: Sequence["Walkers"]) -> None:
        self.rows = np.concatenate([part.rows for part in parts])
        self.ages = np.concatenate([part.ages for part in parts])
        self.episodes = [episode for part in parts for episode in part.episodes or ()]

    def resized(self, count: int, group_size: int) -> "Walkers":
        """Any new ones begin as copies of the first."""
        rows, ages = np.resize(self.rows, (count, self.rows.shape[1])), np.resize(self.ages, count)
        return Walkers(rows, ages, self.quartiles, group_size=group_size)

    def note_quartiles(self, paths: Paths) -> None:
        thinned = np.column_stack([paths.rows[::7], paths.rewards[::7]])
        self.quartiles = np.quantile(thinned, [0.25, 0.75], axis=0)

    def follow(
        self,
        branching: Branching,
        policy: Callable[[Branching, States], Floats],
        steps: int,
        rng: np.random.Generator,
    ) -> Paths:
        """With no exploration."""

        def behave(states: States) -> tuple[Floats, Floats, Bools]:
            actions = policy(branching, states)
            return actions, actions, np.zeros(len(states), bool)

        return self.walk(branching, behave, steps, np.inf, rng)

    def walk(
        self,
        branching: Branching,
        behaviour: Behaviour,
        steps: int,
        lifetime: float,
        rng: np.random.Generator,
    ) -> Paths:
        """Walkers restart when their episodes end, or else after `lifetime` steps on average.

        Those that go far astray of any `quartiles` restart sooner.
        """
        criterion, simulator, history = branching.criterion, branching.simulator, []
        groups, n_groups = self.places // self.group_size, -(-self.total // self.group_size)
        time_limit = criterion.horizon or simulator.declared_limit or np.inf
        states = branching.revisit(self.rows, self.episodes, self.places)
        restart = branching.restarter(len(states), rng)
        for _ in range(steps):
            greedy, played, far = behaviour(states)
            step = branching.advance(Pairs(states, played, groups), rng, n_groups)
            self.ages, luck = self.ages + 1, rng.random(n_groups)[groups]
            restarts = step.terminated | step.truncated | (self.ages >= time_limit)
            restarts |= luck < 1 / np.maximum(2 * lifetime - self.ages, 1)
            if criterion.horizon and step.truncated.any():
                criterion.warn_of_truncation()
            elif not criterion.horizon and self.quartiles.any():
                restarts |= self._astray(step.states.rows, step.rewards)
            discounts = criterion.gamma**step.durations * ~restarts
            history.append(
                (
                    states.rows,
                    greedy,
                    step.rewards,
                    step.states.rows,
                    step.terminated,
                    discounts,
                    restarts,
                    far,
                )
            )
            states = restart(step.states, restarts, luck) if restarts.any() else step.states
            self.ages[restarts] = 0
        self.rows, self.episodes = states.rows, simulator.episodes(states)
        fields = list(zip(*history, strict=True))
        return Paths(*map(np.concatenate, fields[:-3]), *map(np.array, fields[-3:]))

    def _astray(self, rows: Floats, rewards: Floats) -> Bools:
        loss = np.minimum(rewards, self.quartiles[0, -1])[:, None]
        badly_paid = outlying(loss, self.quartiles[:, -1:])
        if badly_paid.any():
            badly_paid &= outlying(rows, self.quartiles[:, :-1], _ASTRAY)
        return badly_paid
