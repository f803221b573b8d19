"""The best deterministic policy that is found within the limits, in a model that is enumerated."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Solution
from edp_gym.errors import InfiniteTotalError
from edp_gym.evaluation.certificates.certificate import ConstrainedCertificate
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.learning.constraints.multipliers import PRICED_TRIALS, Mixture, Multipliers, Trial
from edp_gym.models.simulation.metrics import Objective

# From the best mixture of policies to one deterministic policy, by best-first search. By the
# performance difference lemma, another action in one state moves a score by about its advantage
# times the visits there. Changes are picked by that estimate, and exact evaluation then judges
# them.


_CANDIDATES, _MOST_STEPS = 60, 4000
_ENDED = 1e-4  # the share of episodes still going, below which later visits do not matter
# So many policies are evaluated, at least and at most. In between, they have so many pairs in all.
_POLICIES, _WORK = (30, 200), 100_000
_PENALTY = 1e5  # for an excess over a limit, in shares of the score and of the metric
_CLOSE = 1e-4  # a share of the score, within which the mixture is not worth chasing


class _Changes(NamedTuple):
    """`places` are in the flattened table. `effects` are on the score, and then on each metric."""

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
    """The best that is found. `evaluators` are of the score, and then of each metric."""

    def rank(trial: Trial) -> tuple[float, float]:
        return search.excess(trial), -trial.score

    def promise(trial: Trial) -> float:
        """A policy just beyond the limits is worth going on from too."""
        return float(trial.score - 2 * mixture.prices @ (trial.metrics - search.limits).clip(0))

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
        for proposal in proposals + [changes.only(k) for k in np.argsort(losses)[:3, None]]:
            (table := now.policy.copy()).flat[proposal.places] = proposal.actions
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
    """Those that move the metrics most for least loss in the Lagrangian: of any size, and small."""
    table, visits = np.atleast_2d(now.policy), _visits(evaluators[0], now.policy)
    prices = np.maximum(mixture.prices, 1e-3 * search.unit / search.sizes)
    room, by_time = prices @ np.abs(now.metrics - search.limits), []

    def promising(changes: _Changes) -> _Changes:
        moved = np.abs(changes.effects[:, 1:]) @ prices
        worth = np.minimum(moved, room) + changes.effects @ np.append(1, -mixture.prices)
        kinds = np.flatnonzero(moved > room), np.flatnonzero(moved <= room)
        return changes.only(
            np.concatenate([places[np.argsort(-worth[places])[:_CANDIDATES]] for places in kinds])
        )

    backwards = zip(*(evaluator.action_values(now.policy) for evaluator in evaluators), strict=True)
    for t, qs in zip(reversed(range(len(table))), backwards, strict=True):
        states, actions = np.nonzero(np.isfinite(qs[0]) & (visits[t, :, None] > 1e-12))
        advantages = np.column_stack([q[states, actions] - q[states, table[t, states]] for q in qs])
        changes = _Changes(
            t * table.shape[1] + states, actions, visits[t, states, None] * advantages
        )
        by_time.append(promising(changes.only(np.flatnonzero(advantages.any(axis=1)))))
    return promising(_Changes(*map(np.concatenate, zip(*by_time, strict=True))))


def _chosen(changes: _Changes, search: Multipliers, now: Trial, most: int) -> _Changes:
    """The best few, at most one in each state, by taking or dropping one or two at a time."""
    units, taken = np.append(search.unit, search.sizes), np.zeros(len(changes.places) + 1, bool)
    # The last is no change, so that a pair may be a single one.
    effects, places = np.vstack([changes.effects / units, 0 * units]), np.append(changes.places, -1)
    reached, rivals = np.append(0, now.metrics - search.limits) / units, places[:, None] == places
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


_MOST_CUTS = 300
_SAMPLED_START = ("first states are as frequent as they were in a sample",)


class ExactSearch:
    def __init__(self, exact: ExactEvaluator, limits: dict[str, float]) -> None:
        self._exact, self._limits = exact, limits
        self._guess: Floats | None = None
        self._metrics = [exact.of(name) for name in limits]
        self._dual = np.inf, np.zeros(len(limits))  # the lowest bound so far, and its multipliers

    def measured(self, table: Ints, prices: Floats) -> Trial:
        score = self._exact.from_start(self._exact.scores(table))
        return Trial(table, prices, score, self._metrics_of(table))

    def _metrics_of(self, table: Ints) -> Floats:
        """Each has the benefit of the rounding error."""
        solved = [(metric, metric.scores(table)) for metric in self._metrics]
        return np.array([metric.from_start(scores) - scores.error for metric, scores in solved])

    def _best_at(self, prices: Floats) -> Trial:
        priced = self._exact.with_objective(Objective.priced(self._limits, prices))
        solution = priced.optimum(self._guess)
        bound = priced.bounds(solution)[1] + prices @ [*self._limits.values()]
        self._guess = solution.values
        if bound < self._dual[0]:
            self._dual = float(bound), prices
        return self.measured(self._table_of(solution), prices)

    def _table_of(self, solution: Solution) -> Ints:
        first = self._exact.model.feasible.argmax(axis=1)
        return np.where(np.isneginf(solution.values), first, solution.policy)

    def _minimise_metrics(self, search: Multipliers) -> None:
        """Add policies until some mixture keeps the limits, or raise the proof that none can."""
        trials = list(search.trials)
        while (weights := search.broken_by_all(trials)) is not None and len(trials) < _MOST_CUTS:
            weighted = self._exact.with_objective(Objective.priced(self._limits, weights, 0.0))
            table = self._table_of(least := weighted.optimum())
            trials.append(Trial(table, weights, -np.inf, self._metrics_of(table)))
            if -weighted.bounds(least)[1] > weights @ search.limits:
                nearest = min(trials, key=search.excess)
                raise search.unmet(nearest.metrics, "No policy keeps the limits.")
            if np.isfinite((trial := self.measured(table, weights)).score):
                search.rescale(trial)

    def run(self) -> tuple[Ints, ConstrainedCertificate]:
        search = Multipliers(self._limits, best := self._best_at(self._dual[1]))
        if search.excess(best):
            best = self._searched(search)
        exact, (bound, prices) = self._exact, self._dual
        low, high = exact.bounds(exact.scores(best.policy))
        scored = {
            name: (evaluator, evaluator.scores(best.policy))
            for name, evaluator in zip(self._limits, self._metrics, strict=True)
        }
        return best.policy, ConstrainedCertificate(
            at_start=(low, max(bound, high)),
            delta=0.0,
            samples=0,
            score_name=exact.criterion.score_name,
            score=best.score,
            margin=(high - low) / 2,
            claimed=None,
            reasons=(),
            assumptions=exact.assumptions
            + _SAMPLED_START * bool(exact.model.start_observed or exact.model.start_draws),
            limits=self._limits,
            figures={
                name: evaluator.from_start(scores) for name, (evaluator, scores) in scored.items()
            },
            intervals={
                name: evaluator.bounds(scores) for name, (evaluator, scores) in scored.items()
            },
            prices=dict(zip(self._limits, prices.tolist(), strict=True)),
        )

    def _searched(self, search: Multipliers) -> Trial:
        while (mixture := search.mixture()) and len(search.trials) < _MOST_CUTS:
            search.trials.append(trial := self._best_at(mixture.prices))
            gain = search.lagrangian(trial, mixture.prices) - mixture.score
            if mixture.keeps_limits and gain <= 1e-9 * (
                search.unit + mixture.prices @ search.sizes
            ):
                break
            if len(search.trials) == PRICED_TRIALS:
                with contextlib.suppress(InfiniteTotalError):  # as of a policy that never ends
                    self._minimise_metrics(search)
        best = min(search.trials, key=lambda trial: (search.excess(trial), -trial.score))
        if mixture is None and search.excess(best):
            raise search.unmet(
                best.metrics, "No policy with a finite score was found within the limits."
            )
        if mixture:
            evaluators, measure = (
                [self._exact, *self._metrics],
                functools.partial(self.measured, prices=mixture.prices),
            )
            best = rounded_policy(evaluators, search, mixture, measure)
        if search.excess(best):
            why = "A randomised policy could keep the limits, but no deterministic one was found."
            raise search.unmet(best.metrics, why)
        return best
