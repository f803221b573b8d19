"""The states to fit on, which walkers meet under the present policy, and their successors."""

from typing import Any

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Bools, Floats, NDArray
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError
from edp_gym.learning.fitting.policy import Exploration, PolicyNetwork
from edp_gym.learning.fitting.values import Batch
from edp_gym.models import spaces
from edp_gym.models.simulation.branching import PIECE, Branching, Pairs, Successors
from edp_gym.models.simulation.simulator import BatchSimulator, Draws, States
from edp_gym.models.spaces.numbering import Numbering

# More draws make better values, and slower iterations.
_CAPACITY = 400_000


class ReplayBuffer:
    """`tables` are by state: its row, its mask, and the first three parts of `Draws` by action."""

    def __init__(self, tables: list[NDArray] | None = None) -> None:
        self.tables = tables or []

    @property
    def draws_per_pair(self) -> int:
        return int(self.tables[-1].shape[2]) if self.tables else 1

    @property
    def terminations(self) -> int:
        """The states from which some draw terminated."""
        return int(self.tables[-1].any(axis=(1, 2)).sum()) if self.tables else 0

    def add(
        self, rows: Floats, masks: Bools, pieces: list[Draws], rng: np.random.Generator
    ) -> None:
        """`pieces` are for the feasible pairs. Old states are dropped at random to make room."""
        new: list[NDArray] = [rows, masks]
        for part in map(np.concatenate, zip(*(piece[:3] for piece in pieces), strict=True)):
            new.append(np.zeros(masks.shape + part.shape[1:], part.dtype))
            new[-1][masks] = part
        if self.tables:
            room = max(_CAPACITY // new[-1][0].size - len(rows), len(rows))
            old = np.sort(rng.permutation(len(self.tables[0]))[:room])
            new = [np.concatenate([a[old], b]) for a, b in zip(self.tables, new, strict=True)]
        self.tables = new

    def batch(self) -> Batch:
        rows, masks, *parts = self.tables
        parts, size = [part[masks] for part in parts], max(PIECE // self.draws_per_pair, 1)
        pieces = (
            Draws(*(part[k : k + size] for part in parts)) for k in range(0, len(parts[0]), size)
        )
        return Batch(rows, masks, list(map(Successors.of, pieces)))


_MOST_ACTIONS = 2000
# In one iteration. More of each makes a better fit, and a slower one.
_WALKERS, _STEPS = 256, 96
_STATES, _FEWEST_STATES, _PAIRS = 8192, 1024, 2**17
_DRAWS, _MOST_DRAWS, _TRANSITIONS = 16, 64, 2**21
_IN_PYTHON = 16  # how many times fewer transitions a step gets that is not compiled
# The same for an expensive simulator, whose draws add up in the replay buffer.
_NEW_DRAWS, _NEW_STATES, _LONGEST_EPISODE = 2500, 200, 2000
# Until so many states are seen to terminate, there may be a goal that only long repeats reach.
_ENOUGH_TERMINATIONS = 10
_FIRST_LIFETIME = 6  # the first policy is arbitrary, and may lead far astray
_OUTLYING = 3  # in interquartile ranges


class StateSampler:
    """Rows end with the time under a horizon.

    A cheap simulator has many walkers, which go on from one iteration to the next. Half the states
    of a batch are new, and all its noise. An expensive one has a single walker that plays whole
    episodes, and its draws go into a replay buffer.

    Attributes:
        terminated: whether any draw has.
    """

    def __init__(self, simulator: BatchSimulator, criterion: Criterion, actions: Numbering) -> None:
        if actions.size > _MOST_ACTIONS:
            raise ModelError(
                f"There are {actions.size:,} actions, and FittedEVI backs up each, so it takes "
                f"{_MOST_ACTIONS:,} at most. Use FittedEPI (fitted-epi), or fewer action_bins."
            )
        self.simulator, self.actions = simulator, actions
        self._criterion, self._branching = criterion, Branching(self.simulator, criterion)
        self.forget()

    def forget(self) -> None:
        width = spaces.width(self.simulator.observation_space)
        self._walkers = self._rows = self._criterion.with_time(np.zeros((0, width)), 0)
        self._steps, self.terminated = 0, False
        self._quartiles = np.zeros((2, self._rows.shape[1] + 1))  # of the last states and rewards
        self._buffer = ReplayBuffer() if self.simulator.expensive else None

    def sample(
        self, policy: PolicyNetwork, n: int | None, progress: float, rng: np.random.Generator
    ) -> tuple[Batch, int]:
        """A batch, and the number of new transitions.

        Args:
            n: the draws for each pair, or None to choose them.
            progress: of training, from 0 to 1. Precision matters most near the end.
        """
        with self.simulator.running():
            if self._buffer is None:
                return self._fresh_batch(policy, n, progress, rng)
            return self._replayed_batch(self._buffer, policy, n, progress, rng)

    def _fresh_batch(
        self, policy: PolicyNetwork, n: int | None, progress: float, rng: np.random.Generator
    ) -> tuple[Batch, int]:
        exploration = Exploration(np.geomspace(0.005, 0.5, _WALKERS))
        visited, walked = self._walk(policy, exploration, _STEPS, rng)
        cost_per_step = 1 if self.simulator.compiled else _IN_PYTHON
        each = self._branching.choices(visited[::16], self.actions).sum(axis=1).mean()
        count = int(np.clip(_PAIRS / each / cost_per_step, _FEWEST_STATES, _STATES))
        if horizon := self._criterion.horizon:  # values change fastest near the end
            moved = rng.random(len(visited)) < 0.25
            visited.rows[moved, -1] = horizon - np.floor((horizon + 1) ** rng.random(moved.sum()))
        typical = self._rows[~outlying(self._rows, self._quartiles[:, :-1])]
        old = rng.permutation(typical)[: count // 2]
        self._rows = np.concatenate([old, rng.permutation(visited.rows)[: count - len(old)]])
        masks, pairs = self._every_action(States(self._rows))
        n = n or self._draws(progress * _TRANSITIONS / cost_per_step / len(pairs.groups))
        pieces = self._branching.map_draws(
            pairs, n, rng, lambda x: Successors.of(self._noted(x), self._criterion.gamma)
        )
        return Batch(self._rows, masks, pieces), n * len(pairs.groups) + walked

    def _draws(self, affordable: float) -> int:
        if not self.simulator.stochastic:
            return 1
        return int(2 ** np.floor(np.log2(np.clip(affordable, _DRAWS, _MOST_DRAWS))))

    def _replayed_batch(
        self,
        buffer: ReplayBuffer,
        policy: PolicyNetwork,
        n: int | None,
        progress: float,
        rng: np.random.Generator,
    ) -> tuple[Batch, int]:
        n, searching = n or buffer.draws_per_pair, buffer.terminations < _ENOUGH_TERMINATIONS
        limit = self._criterion.episode_length(min(self.simulator.time_limit, _LONGEST_EPISODE))
        episodes, drawn = list[States](), 0
        # Under max_seconds, walking must leave time for the backups and for more iterations.
        enough = deadline.seconds_left() * (1 - 0.5 / (1 + n * self.actions.size))
        while drawn < _NEW_DRAWS or sum(map(len, episodes)) < _NEW_STATES:
            if episodes and deadline.seconds_left() <= enough < np.inf:
                break
            sustained = searching and progress < 0.6 and rng.random() < 0.5
            epsilon = np.ones(1) if sustained else 0.01 * 50 ** rng.random(1)
            visited, walked = self._walk(policy, Exploration(epsilon, sustained), limit, rng)
            episodes.append(visited)
            drawn += walked + n * int(self._branching.choices(visited, self.actions).sum())
            drawn -= len(visited) * (not self.simulator.stochastic)  # the walker's draw serves
        masks, pairs = self._every_action(states := States.concatenate(episodes))
        pieces = self._branching.map_draws(pairs, n, rng, self._noted)
        if self.simulator.lost_state():
            batch, more = self._replayed_batch(buffer, policy, n, progress, rng)
            return batch, drawn + more
        buffer.add(states.rows, masks, pieces, rng)
        return buffer.batch(), drawn

    def _every_action(self, states: States) -> tuple[Bools, Pairs]:
        masks = self._branching.choices(states, self.actions)
        owners, actions = np.nonzero(masks)
        return masks, Pairs(states[owners], self.actions.all_rows[actions], owners)

    def _noted(self, draws: Draws) -> Draws:
        if draws.terminated.any():
            self.terminated = True
        return draws

    def _walk(
        self, policy: PolicyNetwork, exploration: Exploration, steps: int, rng: np.random.Generator
    ) -> tuple[States, int]:
        """The states that the walkers visit, and their number of steps in all."""
        count, branching = len(exploration.epsilons), self._branching
        starts, everyone = branching.start(count, rng), np.arange(count)
        states = States(self._walkers) if len(self._walkers) else starts
        visited, history, retrying = [], [], np.zeros(count, bool)
        for _ in range(steps):
            visited.append(states[~retrying])
            masks = branching.choices(states, self.actions)
            actions, exploring = exploration.choose(policy(states.rows, masks), masks, rng)
            reached, rewards, terminated, truncated, _ = branching.advance(
                Pairs(states, self.actions.all_rows[actions], everyone), rng
            )
            history.append(np.column_stack([states.rows, rewards]))
            # An explorer mostly takes a termination back, or what lies past one would stay unknown.
            luck = rng.random((2, count))
            retrying = terminated & (exploring | (exploration.epsilons > 0.25)) & (luck[0] < 0.9)
            others = rng.integers(self.actions.size, size=retrying.sum())
            exploration.after_termination(terminated, retrying, others)
            restarting = terminated & ~retrying | truncated
            if truncated.any():
                self._criterion.warn_of_truncation()
            if self._buffer is None:
                restarting |= self._abandoned(states.rows, rewards, luck[1])
            elif restarting.all():
                break
            states = states.where(retrying, reached)
            states = starts[rng.permutation(count)].where(restarting, states)
        if self._buffer is None:
            self._walkers = states.rows
            self._quartiles = np.quantile(np.concatenate(history), [0.25, 0.75], axis=0)
        return States.concatenate(visited), count * len(history)

    def _abandoned(self, rows: Floats, rewards: Floats, luck: Floats) -> Bools:
        """Early restarts spread the walkers' ages evenly, so that they do not move as a wave.

        Those that are far off and badly paid restart too. They would set the fit's scale.
        """
        self._steps += 1
        longest = np.inf if self._criterion.horizon else self._branching.steps
        lifetime = min(self._steps + 10, longest) if self._steps > _STEPS else _FIRST_LIFETIME
        loss = np.minimum(rewards, self._quartiles[0, -1])[:, None]
        astray = outlying(rows, self._quartiles[:, :-1]) & outlying(loss, self._quartiles[:, -1:])
        return (luck * lifetime < 1) | astray

    def state_dict(self) -> dict[str, Any]:
        """Its keys are part of the saved format."""
        if self._buffer is not None:
            return {"_tables": self._buffer.tables}
        parts = self._walkers, self._rows, self._steps, self._quartiles
        return dict(zip(_SAVED, parts, strict=True))

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        """An agent that began with a replay buffer keeps it, whatever the simulator costs."""
        if "_tables" in progress:
            self._buffer = ReplayBuffer(progress["_tables"])
        else:
            self._walkers, self._rows, self._steps, self._quartiles = map(
                progress.__getitem__, _SAVED
            )


_SAVED = "_walkers", "_rows", "_clock", "_usual"


def outlying(rows: Floats, quartiles: Floats, ranges: float = _OUTLYING) -> Bools:
    """Whether each row is far outside the quartiles, in a column where those differ."""
    low, high = quartiles
    beyond = np.maximum(low - rows, rows - high)
    return np.asarray(((beyond > ranges * (high - low)) & (high > low)).any(axis=1))
