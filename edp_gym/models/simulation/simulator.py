"""The batched simulator: the one interface to dynamics that need not be finite.

A `Problem`, a finite model and a Gymnasium env each implement it. Rollouts, sampled backups, fitted
methods and Monte Carlo evaluation are written against it alone.
"""

import array
import contextlib
import dataclasses
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray, Space
from edp_gym.errors import ModelError, shown
from edp_gym.models import spaces
from edp_gym.models.spaces.grids import action_grid, nearest_allowed
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import has_small_grid, pulled_back, strides_of

_STARTS_COMPARED = 256


@dataclasses.dataclass(slots=True)
class Visit:
    """What an env's state consists of, besides its row.

    Attributes:
        instance: the env object that is in this state.
        snapshot: a copy of the env, if that is the way back to this state.
        taken: the action that was taken here, and its result.
    """

    observation: Any
    mask: Bools | None
    instance: Any = None
    snapshot: bytes | None = None
    taken: Any = None


@dataclasses.dataclass(frozen=True, slots=True)
class States:
    """A batch of states: a row of numbers for each and, from an env, an array of `Visit`s."""

    rows: Floats
    visits: NDArray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> "States":
        return States(self.rows[index], None if self.visits is None else self.visits[index])

    @property
    def is_masked(self) -> bool:
        """Whether an env gave a mask for any of them."""
        return self.visits is not None and any(visit.mask is not None for visit in self.visits)

    def with_rows(self, rows: Floats) -> "States":
        return States(rows, self.visits)

    def where(self, keep: Bools, others: "States") -> "States":
        """These states where `keep` holds, and the others elsewhere."""
        rows = np.where(keep[:, None], self.rows, others.rows)
        if self.visits is None or others.visits is None:
            return States(rows)
        return States(rows, np.where(keep, self.visits, others.visits))

    @staticmethod
    def concatenate(batches: Sequence["States"]) -> "States":
        visits = [batch.visits for batch in batches if batch.visits is not None]
        rows = np.concatenate([batch.rows for batch in batches])
        return States(rows, np.concatenate(visits) if visits else None)


# The seed of an env's reset, and then each step's row of action and its seed.
Episode: TypeAlias = "array.array[float]"
# From states, those to be replaced and a uniform for each, to the states after that.
Restart: TypeAlias = Callable[[States, Bools, Floats], States]


class Draws(NamedTuple):
    """By state-action pair and noise point: the next row, reward, termination and duration."""

    following: Floats
    rewards: Floats
    terminated: Bools
    durations: Any = 1.0

    @classmethod
    def zeros(cls, pairs: int, n: int, width: int) -> "Draws":
        shape = pairs, n
        return cls(
            np.zeros((*shape, width)), np.zeros(shape), np.zeros(shape, bool), np.ones(shape)
        )


class StepResult(NamedTuple):
    """One step of each path, as Gymnasium has it."""

    states: States
    rewards: Floats
    terminated: Bools
    truncated: Bools
    durations: Any = 1.0


class Stretch(NamedTuple):
    """Many steps of some paths, by path and then by step. Each path has `lengths` of them."""

    actions: Floats
    draws: Draws
    lengths: Ints


class BatchSimulator(ABC):
    """Steps rows of states with rows of actions, on noise that is given as uniforms.

    Attributes:
        dimension: the uniforms in one noise point.
        batch_size: how many paths can be advanced side by side.
        expensive: whether a step costs so much that it is better stored than drawn again, and
            better spent on more paths than on control variates.
        time_limit: the steps after which the env truncates an episode, if it may.
        declared_limit: the same, if the env states it.
        semi_markov: whether steps have durations other than 1.
        work: of a transition, beside that of a small compiled step.
    """

    observation_space: Space
    action_space: Space
    batch_size, expensive = sys.maxsize, False
    time_limit, semi_markov, typical_duration = sys.maxsize, False, 1.0
    declared_limit: int | None = None
    work = 1

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What a score from its paths takes on trust."""
        return ()

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @property
    @abstractmethod
    def compiled(self) -> bool:
        """Whether steps run as machine code, which threads can share."""

    @property
    @abstractmethod
    def stochastic(self) -> bool:
        """Whether a step was seen to draw a random number."""

    def last_path_was_random(self) -> bool:
        """Whether chance may have had a part in it, by its steps or by its start."""
        starts = self.start(_STARTS_COMPARED, np.random.default_rng(0)).rows
        return self.stochastic or bool(np.ptp(starts, axis=0).any())

    @abstractmethod
    def start(self, count: int, rng: np.random.Generator) -> States:
        """Independent initial states, `batch_size` at most."""

    @abstractmethod
    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        """Pair k meets the n noise points ``uniforms[groups[k]]``, of shape (n, `dimension`)."""

    def advance(self, states: States, actions: Floats, uniforms: Floats) -> StepResult:
        """Take one step along each path. `uniforms` has shape (paths, 1, `dimension`)."""
        draws = self.step(states, actions, uniforms, np.arange(len(states)))
        following, rewards, terminated = draws[0][:, 0], draws[1][:, 0], draws[2][:, 0]
        durations = draws.durations[:, 0] if self.semi_markov else 1.0
        never = np.zeros(len(states), bool)
        return StepResult(States(following), rewards, terminated, never, durations)

    def follow(self, actor: Any, states: States, t: int, uniforms: Floats) -> Stretch | None:
        """Many steps in one call, if the policy can be compiled with the step and all goes well.

        `uniforms` has shape (paths, steps, `dimension`).
        """
        return None

    @property
    def follows_compiled(self) -> bool:
        """Whether `follow` has run as machine code."""
        return False

    def metrics(self, states: States, actions: Floats, uniforms: Floats) -> dict[str, Floats]:
        """The metrics of the steps just taken, with NaN where a step lacks one."""
        return {}

    def summaries(self, rows: Floats) -> Floats:
        """What a test for a steady state watches of these states."""
        return rows

    def start_at(self, row: Floats, count: int, rng: np.random.Generator) -> States:
        return States(np.tile(row, (count, 1)))

    def final_rewards(self, rows: Floats) -> Floats | None:
        """What each state pays when a horizon is reached, if anything."""
        return None

    def resume(self, states: States, truncated: Bools) -> tuple[States, Bools]:
        """The same states, with the truncated ones in new episodes, and where that fails."""
        return states, np.zeros(len(states), bool)

    def restarter(self, count: int, rng: np.random.Generator) -> Restart:
        """A function that starts some of so many paths again."""
        starts = self.start(count, rng)
        return lambda states, which, luck: starts[rng.permutation(count)].where(which, states)

    def episodes(self, states: States) -> list[Episode] | None:
        """How each of these states came about, if its row is not enough to go on from."""
        return None

    def revisit(self, rows: Floats, episodes: list[Episode] | None, places: Ints) -> States:
        """The states again, from their rows or `episodes`, at these places in the batch."""
        return States(rows)

    @abstractmethod
    def masks(self, states: States, actions: Numbering) -> Bools:
        """Whether each of `actions` is feasible in each state."""

    def env_masks(self, states: States, by_entry: bool = False) -> Bools | None:
        """An env's masks, if it has any: by action where those are few, and otherwise by entry."""
        return None

    @abstractmethod
    def allows(self, states: States, actions: Floats) -> Bools:
        """Whether each state's own action is feasible. One outside the space is an error."""

    def box(self, states: States) -> tuple[Floats, Floats]:
        """The lowest and the highest row of action in each state."""
        low, high = (np.tile(end, (len(states), 1)) for end in spaces.limits(self.action_space))
        return low, high

    def linear_constraints(self, states: States) -> Floats | None:
        """Those on each state's actions, packed, if there are any to project on."""
        return None

    def clipped(self, states: States, actions: Floats) -> Floats:
        low, high = self.box(states)
        for row in states.rows[(low > high).any(axis=1)][:1]:
            raise self.dead_end(row)
        return np.asarray(np.clip(actions, low, high))

    def choices(self, states: States, actions: Numbering) -> Bools:
        """As `masks`, for states that episodes reach, which must each have an action."""
        masks = self.masks(states, actions)
        for row in states.rows[~masks.any(axis=1)][:1]:
            raise self.dead_end(row)
        return masks

    def dead_end(self, row: Floats, searched: bool = False) -> ModelError:
        point = spaces.from_rows(self.observation_space, row)
        return ModelError(
            f"There is no feasible action at {shown(point)}. Allow one, or end the episode."
        )

    def nearest_feasible(self, states: States, actions: Floats) -> Floats:
        """The actions that are played: the nearest feasible one replaces any other."""
        allowed = self.allows(states, actions)
        if allowed.all():
            return actions
        low, high = self.box(states)
        if not (allowed := self.allows(states, actions := self.clipped(states, actions))).all():
            others = states[~allowed]
            if self.linear_constraints(others) is not None or not has_small_grid(self.action_space):
                actions[~allowed] = self.projected(
                    others, actions[~allowed], low[~allowed], high[~allowed]
                )
                return actions
            grid = action_grid(self.action_space)
            nearest = nearest_allowed(grid, self.choices(others, grid), actions[~allowed])
            actions[~allowed] = self.clipped(others, nearest)
        return actions

    def projected(self, states: States, proposals: Floats, low: Floats, high: Floats) -> Floats:
        """Feasible actions, from proposals that are in the `box` but need not be whole."""
        moves, stuck = pulled_back(
            strides_of(self.action_space),
            lambda chosen, actions: self.allows(states[chosen], actions),
            proposals,
            low,
            high,
            self.linear_constraints(states),
        )
        for row in states.rows[stuck][:1]:
            raise self.dead_end(row, searched=True)
        return moves

    def running(self) -> contextlib.AbstractContextManager[None]:
        """Steps are taken within this context."""
        return contextlib.nullcontext()

    def lost_state(self) -> bool:
        """Whether the snapshots taken so far turn out to lack something. Later ones have it."""
        return False

    # An agent that keeps samples asks the rest, as it does of a finite `Model`.

    def refresh(self) -> None:  # noqa: B027 (optional)
        """Take in any change to the user's code."""

    def fingerprint(self) -> str:
        return ""

    def pairs_to_probe(self) -> Ints:
        return np.zeros(0, np.int64)

    def behaviour(self, pairs: Ints) -> Floats | None:
        return None
