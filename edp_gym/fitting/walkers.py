"""Many paths that follow a policy side by side, with some exploration, and go on between calls."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.fitting.sampler import outlying
from edp_gym.simulation.branching import Branching, Pairs
from edp_gym.simulation.simulator import States

# From rows to the policy's own actions, those to be played, and which of those are far from it.
Behaviour = Callable[[Floats], tuple[Floats, Floats, Bools]]
_ASTRAY = 10


class Paths(NamedTuple):
    """Step by step, and within a step walker by walker.

    Attributes:
        actions: the policy's own, whatever was played.
        carries: by step and walker, the discount on what follows, or 0 where that is no longer the
            policy's own path.
        terminated: whether any step did.
    """

    rows: Floats
    actions: Floats
    rewards: Floats
    carries: Floats
    terminated: bool

    def summed(self, terms: Floats, trace: float) -> Floats:
        """Each row of terms plus those later on its path, with weights that fall by γ·`trace`."""
        sums = terms.reshape(*self.carries.shape, -1).copy()
        for t in reversed(range(len(sums) - 1)):
            sums[t] += trace * self.carries[t, :, None] * sums[t + 1]
        return sums.reshape(terms.shape)


@dataclasses.dataclass
class Walkers:
    """`quartiles` are those of the last call's states and rewards."""

    rows: Floats
    ages: Floats
    quartiles: Floats

    @classmethod
    def starting(cls, branching: Branching, count: int, rng: np.random.Generator) -> "Walkers":
        rows = branching.start(count, rng).rows
        return cls(rows, np.zeros(count), np.zeros((2, rows.shape[1] + 1)))

    def follow(
        self,
        branching: Branching,
        policy: Callable[..., Floats],
        steps: int,
        rng: np.random.Generator,
    ) -> Paths:
        """With no exploration."""

        def behave(rows: Floats) -> tuple[Floats, Floats, Bools]:
            actions = policy(branching, rows)
            return actions, actions, np.zeros(len(rows), bool)

        return self.walk(branching, behave, steps, np.inf, rng)

    def walk(
        self,
        branching: Branching,
        behaviour: Behaviour,
        steps: int,
        lifetime: float,
        rng: np.random.Generator,
    ) -> Paths:
        """Walkers restart after `lifetime` steps on average, and sooner if they go far astray."""
        count, gamma, history = len(self.rows), branching.criterion.gamma, []
        starts, everyone, ended = branching.start(count, rng).rows, np.arange(count), False
        for _ in range(steps):
            own, played, far = behaviour(self.rows)
            step = branching.advance(Pairs(States(self.rows), played, everyone), rng)
            self.ages, ended = self.ages + 1, ended or bool(step.terminated.any())
            restarts = step.terminated | (
                rng.random(count) < 1 / np.maximum(2 * lifetime - self.ages, 1)
            )
            if not branching.criterion.horizon:
                loss = np.minimum(step.rewards, self.quartiles[0, -1])[:, None]
                badly_paid = outlying(loss, self.quartiles[:, -1:])
                restarts |= badly_paid & outlying(step.states.rows, self.quartiles[:, :-1], _ASTRAY)
            history.append(
                (self.rows, own, step.rewards, gamma**step.durations * ~(far | restarts))
            )
            fresh = starts[rng.permutation(count)]
            self.rows, self.ages[restarts] = np.where(restarts[:, None], fresh, step.states.rows), 0
        rows, actions, rewards, carries = map(np.concatenate, zip(*history, strict=True))
        self.quartiles = np.quantile(np.column_stack([rows, rewards])[::7], [0.25, 0.75], axis=0)
        return Paths(rows, actions, rewards, carries.reshape(steps, count), ended)
