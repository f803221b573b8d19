"""The policies of empirical policy iteration. This file has their interface, and the finite one."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.learning.fitting.limits import Limits
from edp_gym.learning.fitting.network import Network, TrainingSchedule
from edp_gym.learning.fitting.policy import Exploration, PolicyNetwork
from edp_gym.learning.fitting.walkers import Behaviour, Paths
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.numbering import Numbering

# From states, actions, and the state of each action, to action values on common random numbers.
ActionValues: TypeAlias = Callable[[Floats, Floats, Ints], Floats]
# The policy that is evaluated is at first a softmax. A greedy one would swing between extremes.
_TEMPERATURE = 0.4
IMITATION = TrainingSchedule(4000, 3e-3, 0)


class ImprovablePolicy(ABC):
    """Rows end with the time under a horizon."""

    @abstractmethod
    def __call__(self, limits: Limits, rows: Floats, precision: Any = np.float32) -> Floats: ...

    def mode(self, limits: Limits, states: States) -> Floats:
        """Its own actions, with no exploration."""
        return self(limits, states.rows)

    @abstractmethod
    def behaviour(
        self, limits: Limits, count: int, decay: float, rng: np.random.Generator
    ) -> Behaviour:
        """For so many walkers, some of which explore little, and some much."""

    def own_actions(self, limits: Limits, paths: Paths) -> Floats:
        """What it would have done along the paths of its `behaviour`, with no exploration."""
        return self(limits, paths.rows)

    @abstractmethod
    def improve(
        self,
        limits: Limits,
        rows: Floats,
        q: ActionValues,
        drift: float,
        decay: float,
        rng: np.random.Generator,
    ) -> None:
        """Compare actions at these states, and take a small step to the better ones.

        Args:
            drift, decay: as in `Settings`.
        """

    @property
    @abstractmethod
    def networks(self) -> list[Network]:
        """Those that decide its action."""

    @abstractmethod
    def without_optimisers(self) -> Self:
        """A copy that only acts."""

    def move_towards(self, other: Self, weight: float) -> None:
        """A step of a moving average of the other's parameters."""
        for network, target in zip(self.networks, other.networks, strict=True):
            network.move_towards(target, weight)

    @abstractmethod
    def with_networks(self, new: Callable[[int], Network]) -> Self:
        """The same before any training, from a maker of networks with so many outputs."""

    @abstractmethod
    def imitate(
        self, limits: Limits, rows: Floats, actions: Floats, rng: np.random.Generator
    ) -> None: ...

    @property
    @abstractmethod
    def backups(self) -> int:
        """How many actions that search tries in each state."""


@dataclasses.dataclass
class FinitePolicy(ImprovablePolicy):
    """It tries every action, and fits their advantages."""

    network: PolicyNetwork
    actions: Numbering

    def __call__(self, limits: Limits, rows: Floats, precision: Any = np.float32) -> Floats:
        masks = limits.masks(rows, self.actions)
        return self.actions.all_rows[self.network(rows, masks, precision)]

    def behaviour(
        self, limits: Limits, count: int, decay: float, rng: np.random.Generator
    ) -> Behaviour:
        exploration = Exploration(rng.permutation(np.geomspace(0.002, 0.2, count)))

        def behave(states: States) -> tuple[Floats, Floats, Bools]:
            masks = limits.masks(states.rows, self.actions)
            scores = np.where(masks, self.network.scores(states.rows), -np.inf)
            chosen = (scores + _TEMPERATURE * decay**2 * rng.gumbel(size=scores.shape)).argmax(
                axis=1
            )
            played, _ = exploration.choose(chosen, masks, rng)
            return self.actions.all_rows[chosen], self.actions.all_rows[played], played != chosen

        return behave

    def own_actions(self, limits: Limits, paths: Paths) -> Floats:
        return paths.actions

    def improve(
        self,
        limits: Limits,
        rows: Floats,
        q: ActionValues,
        drift: float,
        decay: float,
        rng: np.random.Generator,
    ) -> None:
        owners, chosen = np.nonzero(masks := limits.masks(rows, self.actions))
        action_values = np.full(masks.shape, -np.inf)
        action_values[masks] = q(rows, self.actions.all_rows[chosen], owners)
        self.network.nudge(rows, action_values, decay, rng)

    @property
    def networks(self) -> list[Network]:
        return [self.network.scores]

    def without_optimisers(self) -> Self:
        return type(self)(self.network.without_optimisers(), self.actions)

    def with_networks(self, new: Callable[[int], Network]) -> Self:
        return type(self)(
            PolicyNetwork(new(self.actions.size), new(self.actions.size)), self.actions
        )

    def imitate(
        self, limits: Limits, rows: Floats, actions: Floats, rng: np.random.Generator
    ) -> None:
        taken = self.actions.indices(actions)[:, None] == np.arange(self.actions.size)
        self.network.fit(
            rows, np.where(limits.masks(rows, self.actions), taken, -np.inf), IMITATION, rng
        )

    @property
    def backups(self) -> int:
        return self.actions.size
