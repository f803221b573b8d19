"""The policy for an env. It is improved from its own exploring actions, with no state restored."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray, Space
from edp_gym.learning.fitting.backpropagation import CLIPPED_SURROGATE, SQUARED_ERROR, TrainingSet
from edp_gym.learning.fitting.improvement import IMITATION
from edp_gym.learning.fitting.network import Network
from edp_gym.learning.fitting.walkers import Behaviour, Paths, Walkers
from edp_gym.models import spaces
from edp_gym.models.simulation.branching import Branching
from edp_gym.models.simulation.rollouts import finite_limits
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import rounded, strides_of

# Up to so many actions share one softmax. Otherwise an entry has its own if it has up to so many
# values: in a Box, and elsewhere.
_MOST_JOINT, _MOST_VALUES, _MOST_LABELS = 64, 32, 4096
# In units of the first standard deviation: how far a mean may pass its bounds, and the range of the
# logarithm of the standard deviation.
_SLACK, _LOG_SPREADS = 0.4, (-4.0, 1.5)
# The KL divergence by which an improvement should move the policy: of categories alone, and with
# quantities, whose deviations have far to shrink.
_DIVERGENCES = 0.025, 0.05
# The range of the walkers' chances of a new draw, where draws persist most. Every third always
# draws anew, since a goal may need a quick series of different actions.
_RENEWALS = 0.4, 0.05
_RATES = 1e-4, 1.5e-2


@dataclasses.dataclass
class StochasticPolicy:
    """Softmax distributions over categories, and normal ones over quantities. Its mode acts.

    The network gives the categories' logits, the quantities' means, and their log deviations.

    Attributes:
        heads: where each softmax begins among the logits, and where the last ends.
        moves: by logit, what choosing it adds to the row of action.
        quantities: the other entries of the action. Each is ``centre + unit · x``, for a draw x.
        low, high, strides: of each entry of the action.
        masked: whether the env has action masks.
        rate: the learning rate, which is adapted to the KL divergence of an improvement.
    """

    network: Network
    heads: Ints
    moves: Floats
    quantities: Ints
    centre: Floats
    unit: Floats
    low: Floats
    high: Floats
    strides: Floats
    masked: bool
    rate: float = 3e-3

    @classmethod
    def new(cls, space: Space, masked: bool, make: Callable[[int], Network]) -> Self:
        """Every category is as likely as any other, and quantities are around their middles."""
        (low, high), strides = spaces.limits(space), strides_of(space)
        counts = np.where(strides > 0, (high - low) / np.maximum(strides, 1) + 1, np.inf)
        unordered = (masked & np.isfinite(counts)) | (
            ~spaces.box_columns(space) & (counts <= _MOST_LABELS)
        )
        categorical = unordered | (counts <= _MOST_VALUES)
        if spaces.n_points(space) <= _MOST_JOINT and categorical.all():
            parts = [Numbering(space).all_rows]
        else:
            parts = [
                np.outer(low[k] + strides[k] * np.arange(counts[k]), np.arange(len(low)) == k)
                for k in np.flatnonzero(categorical)
            ]
        heads, quantities = np.cumsum([0, *map(len, parts)]), np.flatnonzero(~categorical)
        first, last = (end[quantities] for end in finite_limits(space))
        return cls(
            make(int(heads[-1]) + 2 * len(quantities)),
            heads,
            np.vstack([np.zeros((0, len(low))), *parts]),
            quantities,
            *((first + last) / 2, (last - first) / 4, low, high, strides, masked),
        )

    def without_optimisers(self) -> Self:
        """A copy that only acts."""
        return dataclasses.replace(self, network=self.network.without_optimisers())

    @property
    def networks(self) -> list[Network]:
        return [self.network]

    def move_towards(self, other: Self, weight: float) -> None:
        self.network.move_towards(other.network, weight)

    def start_near(self, action: Floats) -> None:
        """Explore around this action by half its distance from a bound, unless it is at one."""
        amounts = action[self.quantities]
        room = (
            np.minimum(amounts - self.low[self.quantities], self.high[self.quantities] - amounts)
            / 2
        )
        self.centre = np.where(room > 0, amounts, self.centre)
        least = self.strides[self.quantities]
        self.unit = np.where(room > 0, np.minimum(np.maximum(room, least), self.unit), self.unit)

    def chosen(self, outputs: Floats, allowed: Bools | None) -> tuple[Bools, Floats]:
        """Whether each logit is the highest allowed one of its head, and the actions."""
        count = self.heads[-1]
        logits = (
            outputs[:, :count]
            if allowed is None
            else np.where(allowed, outputs[:, :count], -np.inf)
        )
        picked = np.zeros(logits.shape, bool)
        for first, stop in itertools.pairwise(self.heads):
            picked[np.arange(len(logits)), first + logits[:, first:stop].argmax(axis=1)] = True
        actions = picked @ self.moves
        if len(self.quantities):
            draws = outputs[:, count : count + len(self.quantities)]
            actions[:, self.quantities] = self.centre + self.unit * draws
            actions = rounded(actions, np.where(np.isfinite(self.low), self.low, 0), self.strides)
        return picked, np.minimum(np.maximum(actions, self.low), self.high)

    def __call__(self, rows: Floats, allowed: Bools | None, precision: Any = np.float32) -> Floats:
        """`allowed` is by logit: by action if there is one head, and otherwise by entry."""
        return self.chosen(self.network(rows, precision), allowed)[1]

    def under_masks(self, rows: Floats, masks: Bools | None, layout: Any) -> Floats:
        """The mode, given masks as a `MaskLayout` keeps them, in double precision."""
        if masks is None or len(self.quantities):
            return self(rows, None, np.float64)
        allowed = masks if len(self.heads) == 2 else np.array(list(map(layout.by_entry, masks)))
        actions = self(rows, allowed, np.float64)
        return np.array(
            [
                action if layout.allows(mask, action) else layout.nearest(mask, action)
                for mask, action in zip(masks, actions, strict=True)
            ]
        )

    def mode(self, branching: Branching, states: States) -> Floats:
        allowed = self._allowed(branching, states)
        return self._feasible(branching, states, self(states.rows, allowed), allowed)

    def _allowed(self, branching: Branching, states: States) -> Bools | None:
        if len(self.quantities):
            return None
        return branching.simulator.env_masks(states, by_entry=len(self.heads) > 2)

    def _feasible(
        self, branching: Branching, states: States, actions: Floats, allowed: Bools | None
    ) -> Floats:
        """Entries that are each allowed need not be so together."""
        if not states.is_masked or (
            allowed is not None and len(self.heads) == 2 and allowed.any(axis=1).all()
        ):
            return actions
        return branching.simulator.nearest_feasible(states, actions)

    def behaviour(
        self, branching: Branching, walkers: Walkers, persistence: float, rng: np.random.Generator
    ) -> Behaviour:
        """It notes what it drew for each output, and then which logits were allowed.

        Some of the walkers act just as they would among all, to the last bit.

        Args:
            persistence: from 0 to 1. It scales each walker's chance of keeping its last draw.
        """
        count, width, places = self.heads[-1], len(self.quantities), walkers.places
        rows = np.zeros((walkers.total, walkers.rows.shape[1]))

        keeping = persistence * (1 - np.geomspace(*_RENEWALS, walkers.total + 2)[1:-1, None])
        keeping[2::3] = 0

        def draw() -> Floats:
            return np.hstack(
                [rng.gumbel(size=(len(rows), count)), rng.standard_normal((len(rows), width))]
            )

        noise = draw()

        def behave(states: States) -> tuple[Floats, Floats, Bools]:
            rows[places], allowed = states.rows, self._allowed(branching, states)
            outputs = self.network(rows)
            np.copyto(noise, draw(), where=rng.random(keeping.shape) >= keeping)
            outputs[:, :count] += noise[:, :count]
            if width:
                spreads = np.exp(outputs[:, count + width :].clip(-10, 3))
                outputs[:, count : count + width] += spreads * noise[:, count:]
            picked, actions = self.chosen(drawn := outputs[places], allowed)
            drawn[:, :count] = picked
            noted: Any = np.hstack([drawn, np.ones(picked.shape) if allowed is None else allowed])
            return (
                noted,
                self._feasible(branching, states, actions, allowed),
                np.zeros(len(noted), bool),
            )

        return behave

    def improve(
        self, paths: Paths, advantages: Floats, entropy: float, rng: np.random.Generator
    ) -> None:
        """Make the better actions a little more likely, by PPO's clipped probability ratio."""
        if not advantages.any():
            return
        drawn, allowed = np.split(paths.actions, [self.network.sizes[-1]], axis=1)
        before = self._log_likelihoods(paths.rows, drawn, allowed)
        scaled = advantages / advantages.std()
        notes = np.column_stack([allowed, scaled, before, np.full(len(before), entropy)])
        examples = TrainingSet(
            paths.rows, drawn, notes, CLIPPED_SURROGATE, heads=self.heads, ranges=self._ranges()
        )
        self.network.descend(examples, self.rate, rng)
        thinned = slice(None, None, 3)
        after = self._log_likelihoods(paths.rows[thinned], drawn[thinned], allowed[thinned])
        changes = (after - before[thinned]).clip(-20, 5)
        divergence = float(np.mean(np.expm1(changes) - changes))
        factor = np.clip((_DIVERGENCES[len(self.unit) > 0] / (divergence + 1e-9)) ** 0.25, 0.7, 1.2)
        self.rate = float(np.clip(self.rate * factor, *_RATES))

    def _log_likelihoods(self, rows: Floats, drawn: Floats, allowed: Floats) -> Floats:
        count, width = self.heads[-1], len(self.quantities)
        logits, means, log_spreads = np.split(self.network(rows), [count, count + width], axis=1)
        errors = (drawn[:, count : count + width] - means) * np.exp(-log_spreads)
        total = (logits * drawn[:, :count]).sum(axis=1) - (errors**2 / 2 + log_spreads).sum(axis=1)
        for first, stop in itertools.pairwise(self.heads):
            head = np.where(allowed[:, first:stop], logits[:, first:stop], -np.inf)
            top = head.max(axis=1)
            total -= top + np.log(np.exp(head - top[:, None]).sum(axis=1))
        return np.asarray(total)

    def _ranges(self) -> NDArray:
        """The lowest and highest of each mean, and then of each log deviation."""
        bounds = np.array([self.low, self.high])[:, self.quantities]
        means = (bounds - self.centre) / np.where(self.unit, self.unit, 1) + [[-_SLACK], [_SLACK]]
        return np.hstack([means, np.repeat(_LOG_SPREADS, len(self.unit)).reshape(2, -1)]).astype(
            "f"
        )

    def imitate(
        self, branching: Branching, rows: Floats, actions: Floats, rng: np.random.Generator
    ) -> None:
        """Make these actions the modes, with room left to explore."""
        logits = np.zeros((len(rows), self.heads[-1]))
        for first, stop in itertools.pairwise(self.heads):
            moves = self.moves[first:stop]
            entries = np.flatnonzero(np.ptp(moves, axis=0))
            logits[:, first:stop] = 4 * (actions[:, None, entries] == moves[:, entries]).all(axis=2)
        means = (actions[:, self.quantities] - self.centre) / np.where(self.unit, self.unit, 1)
        targets = np.hstack([logits, means, np.full(means.shape, -1)])
        self.network.train(
            TrainingSet(rows, targets, np.ones(targets.shape), SQUARED_ERROR), IMITATION, rng
        )
