"""A certificate's assumptions: the ranges, the states, termination and end components."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.certificates.optimistic_operator import Limits
from edp_gym.models.model import TERMINATED, Model
from edp_gym.models.pools import HIGHEST, LOWEST, TransitionPool


class Assumptions:
    """What a proof takes as known, kept up to date with the samples.

    `current` has the lowest and highest reward and the count of states, as of `update`.

    With gamma=1, a zero-reward end component could hide a rare transition to anywhere, which no
    count of samples rules out. So the state-action pairs seen to form one are `trusted` to do so.
    """

    def __init__(
        self, model: Model, criterion: Criterion, reward_range: Any, value_range: Any
    ) -> None:
        if not model.independent:
            raise ModelError(
                "This env hides part of its state, and its snapshots hold only a few values of "
                "that part, so its samples are not independent and prove nothing. Give it the "
                "hook, and draw the hidden part afresh there."
            )
        self.model, self._average = model, criterion.has_gain
        self.reward_range, self.value_range = model.reward_range, (-np.inf, np.inf)
        if reward_range is not None:
            self.reward_range = validation.interval("reward_range", reward_range)
            if model.pays_its_range:
                self._require_within(*model.reward_range or self.reward_range)
        if value_range is not None:
            if self._average:
                raise ModelError("value_range has no meaning under average=True. Leave it out.")
            self.value_range = validation.interval("value_range", value_range)
        # Under a horizon the range is for the first step, which says nothing of termination.
        self._zero_in_range = (
            bool(criterion.horizon) or self.value_range[0] <= 0 <= self.value_range[1]
        )
        self.current: list[float] = []
        self._total, self.trusted = criterion.needs_termination, np.zeros_like(model.feasible)
        self._edges = 0

    def update(self, pool: TransitionPool) -> bool:
        """Whether a new state, a wider reward or a change of end components has turned up."""
        seen = pool.statistics
        low, high = seen[:, LOWEST].min(initial=np.inf), seen[:, HIGHEST].max(initial=-np.inf)
        if self.reward_range:
            self._require_within(low, high)
            low, high = self.reward_range
        elif not len(seen):
            low, high = high, low
        if not self._can_terminate and (pool.following == TERMINATED).any():
            raise ModelError(
                "An episode ended, and a proof under average=True needs a problem that goes on for "
                "ever. Use gamma=1 for the total of an episode."
                if self._average
                else "An episode ended, after which the value is 0. Widen value_range to include 0."
            )
        before, trusted, edges = self.current, self.trusted, self._edges
        if self._total:
            self.trusted = _zero_reward_end_components(pool)
            self._edges = int(np.diff(pool.pointers)[self.trusted.ravel()].sum())
        self.current = [float(low) + 0, float(high) + 0, len(self.model.states_in_use())]
        return (self.current, self._edges) != (before, edges) or bool(
            (self.trusted != trusted).any()
        )

    @property
    def _can_terminate(self) -> bool:
        return self.model.can_terminate and self._zero_in_range and not self._average

    def limits(self, sign: int) -> Limits:
        low, high, _ = self.current
        scale = max(high, 0) - min(low, 0) if self._can_terminate else high - low
        rewards, values = ([sign * end for end in ends] for ends in ((low, high), self.value_range))
        return Limits(max(rewards), max(values), self._can_terminate, scale)

    @property
    def sees_one_reward(self) -> bool:
        """Whether the range is only observed, and has no width. That supports no bound."""
        return not self.reward_range and self.current[0] == self.current[1]

    @property
    def statements(self) -> tuple[str, ...]:
        observed = "no reward lies outside the range observed, since no reward_range was given"
        texts = [observed] * (not self.reward_range)
        texts += ["no episode ends, as none was seen to"] * (
            self.model.can_terminate and not self._can_terminate
        )
        if len(pairs := np.argwhere(self.trusted)):
            texts.append(
                f"the {len(pairs):,} pairs that only ever circled at no cost, such as "
                f"{self.model.pair_name(*pairs[0])}, always pay 0 and lead only where they were "
                "seen to"
            )
        return (*self.model.assumptions, *texts)

    def warn_of_an_observed_range(self) -> None:
        if not self.reward_range:
            warn(
                "No reward_range was given, so the certificate rests on the rewards observed, and "
                "can miss a rare large one. Give reward_range=(lowest, highest)."
            )

    def _require_within(self, low: float, high: float) -> None:
        assert self.reward_range
        lowest, highest = self.reward_range
        slack = 1e-9 * max(-lowest, highest)
        if low < lowest - slack or high > highest + slack:
            raise ModelError(
                f"There is a reward of {low if low < lowest - slack else high:g}, outside "
                f"reward_range={self.reward_range}. Widen the range."
            )


def _zero_reward_end_components(pool: TransitionPool) -> Bools:
    from edp_gym.bellman.operators import graphs

    paid = np.zeros(pool.model.feasible.size, bool)
    paid[pool.owners()[pool.statistics[:, [LOWEST, HIGHEST]].any(axis=1)]] = True
    members = np.zeros_like(pool.model.feasible)
    if len(pool.following):
        table = pool.expectation().enumerated((pool.counts() > 0) & ~paid.reshape(members.shape))
        rows = graphs.end_components(table).rows
        members[table.states[rows], table.actions[rows]] = True
    return members
