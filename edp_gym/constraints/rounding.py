"""From the best mixture of policies to one deterministic policy, by best-first search.

By the performance difference lemma, another action in one state moves a score by about its
advantage times the visits there. Changes are picked by that estimate, and exact evaluation then
judges them.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Floats, Ints
from edp_gym.constraints.multipliers import Mixture, Multipliers, Trial
from edp_gym.evaluation.exact_evaluator import ExactEvaluator

_CANDIDATES, _MOST_STEPS = 60, 4000
_ENDED = 1e-4  # the share of episodes still going, below which later visits do not matter
# So many policies are evaluated, at least and at most. In between, they have so many pairs in all.
_POLICIES, _WORK = (30, 200), 100_000
_PENALTY = 1e5  # for an excess over a limit, in shares of the score and of the figure
_CLOSE = 1e-4  # a share of the score, within which the mixture is not worth chasing


class _Changes(NamedTuple):
    """`places` are in the flattened table. `effects` are on the score, and then on each figure."""

    places: Ints
    actions: Ints
    effects: Floats

    def only(self, chosen: Ints) -> "_Changes":
        return _Changes(self.places[chosen], self.actions[chosen], self.effects[chosen])


def rounded_policy(
    evaluators: list[ExactEvaluator],
    search: Multipliers,
    mixture: Mixture,
    measure: Callable[[Ints], Trial],
) -> Trial:
    """The best that is found. `evaluators` are of the score, and then of each figure."""

    def rank(trial: Trial) -> tuple[float, float]:
        return search.excess(trial), -trial.score

    def promise(trial: Trial) -> float:
        """A policy just beyond the limits is worth going on from too."""
        return float(trial.score - 2 * mixture.prices @ (trial.figures - search.limits).clip(0))

    exact, best, frontier = evaluators[0], min(search.trials, key=rank), list(search.trials)
    seen = {trial.policy.tobytes() for trial in frontier}
    budget = len(seen) + np.clip(_WORK / exact.model.n_pairs / exact.criterion.stages, *_POLICIES)
    while frontier and len(seen) < budget and not deadline.has_passed():
        if not search.excess(best) and best.score >= mixture.score - _CLOSE * abs(mixture.score):
            break
        frontier.sort(key=promise)
        changes = _candidates(evaluators, search, mixture, now := frontier.pop())
        losses = changes.effects @ np.append(-1, mixture.prices)
        proposals = [_chosen(changes, search, now, most) for most in (_CANDIDATES, 4, 2)]
        for some in proposals + [changes.only(k) for k in np.argsort(losses)[:3, None]]:
            (table := now.policy.copy()).flat[some.places] = some.actions
            if table.tobytes() not in seen and np.isfinite((new := measure(table)).score):
                best, frontier = min(best, new, key=rank), [*frontier, new]
            seen.add(table.tobytes())
    return best


def _visits(exact: ExactEvaluator, table: Ints) -> Floats:
    """The weight of each state in the score, by time if the table is."""
    criterion = exact.criterion
    steps = criterion.horizon or min(criterion.steps(), _MOST_STEPS)
    chances: Iterator[Floats] = itertools.islice(exact.visits(table), steps)
    if not criterion.horizon:
        chances = itertools.takewhile(lambda now: now.sum() > _ENDED, chances)
    weighted = (criterion.weight(t) * now for t, now in enumerate(chances))
    return np.array(list(weighted) if criterion.horizon else [sum(weighted)])


def _candidates(
    evaluators: list[ExactEvaluator], search: Multipliers, mixture: Mixture, now: Trial
) -> _Changes:
    """Those that move the figures most for least loss in the Lagrangian: of any size, and small."""
    table, visits = np.atleast_2d(now.policy), _visits(evaluators[0], now.policy)
    prices = np.maximum(mixture.prices, 1e-3 * search.unit / search.sizes)
    room, found = prices @ np.abs(now.figures - search.limits), []

    def promising(changes: _Changes) -> _Changes:
        moved = np.abs(changes.effects[:, 1:]) @ prices
        worth = np.minimum(moved, room) + changes.effects @ np.append(1, -mixture.prices)
        kinds = np.flatnonzero(moved > room), np.flatnonzero(moved <= room)
        return changes.only(
            np.concatenate([own[np.argsort(-worth[own])[:_CANDIDATES]] for own in kinds])
        )

    backwards = zip(*(own.action_values(now.policy) for own in evaluators), strict=True)
    for t, qs in zip(reversed(range(len(table))), backwards, strict=True):
        states, actions = np.nonzero(np.isfinite(qs[0]) & (visits[t, :, None] > 1e-12))
        advantages = np.column_stack([q[states, actions] - q[states, table[t, states]] for q in qs])
        changes = _Changes(
            t * table.shape[1] + states, actions, visits[t, states, None] * advantages
        )
        found.append(promising(changes.only(np.flatnonzero(advantages.any(axis=1)))))
    return promising(_Changes(*map(np.concatenate, zip(*found, strict=True))))


def _chosen(changes: _Changes, search: Multipliers, now: Trial, most: int) -> _Changes:
    """The best few, at most one in each state, by taking or dropping one or two at a time."""
    units, taken = np.append(search.unit, search.sizes), np.zeros(len(changes.places) + 1, bool)
    # The last is no change, so that a pair may be a single one.
    effects, places = np.vstack([changes.effects / units, 0 * units]), np.append(changes.places, -1)
    reached, rivals = np.append(0, now.figures - search.limits) / units, places[:, None] == places
    for _ in range(2 * most):
        signs = np.append(np.where(taken[:-1], -1, 1), 0)
        moves = signs[:, None] * effects
        after = reached + moves[:, None] + moves
        merit = after[..., 0] - _PENALTY * after[..., 1:].clip(0).sum(axis=2)
        blocked = ~taken & rivals[taken].any(axis=0)
        barred = rivals | blocked | blocked[:, None] | (taken.sum() + signs[:, None] + signs > most)
        pair = list(np.unravel_index(np.where(barred, -np.inf, merit).argmax(), merit.shape))
        if merit[*pair] <= merit[-1, -1] + 1e-12:
            break
        reached, taken[pair], taken[-1] = after[*pair], ~taken[pair], False
    return changes.only(np.flatnonzero(taken))
