"""The best deterministic policy that is found within the limits, in a model that is enumerated."""

import contextlib
import functools

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.certificates.constrained_certificate import ConstrainedCertificate
from edp_gym.constraints.multipliers import PRICED_TRIALS, Multipliers, Trial
from edp_gym.constraints.rounding import rounded_policy
from edp_gym.criteria.criterion import Solution
from edp_gym.errors import InfiniteTotalError
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.simulation.figures import Objective

_MOST_CUTS = 300
_SAMPLED_START = ("first states are as frequent as they were in a sample",)


class ExactSearch:
    def __init__(self, exact: ExactEvaluator, limits: dict[str, float]) -> None:
        self._exact, self._limits = exact, limits
        self._guess: Floats | None = None
        self._figures = [exact.of(name) for name in limits]
        self._dual = np.inf, np.zeros(len(limits))  # the lowest bound so far, and its multipliers

    def measured(self, table: Ints, prices: Floats) -> Trial:
        score = self._exact.from_start(self._exact.scores(table))
        return Trial(table, prices, score, self._figures_of(table))

    def _figures_of(self, table: Ints) -> Floats:
        """Each has the benefit of the rounding error."""
        solved = [(figure, figure.scores(table)) for figure in self._figures]
        return np.array([figure.from_start(scores) - scores.error for figure, scores in solved])

    def _best_at(self, prices: Floats) -> Trial:
        priced = self._exact.with_objective(Objective.priced(self._limits, prices))
        found = priced.optimum(self._guess)
        bound = priced.bounds(found)[1] + prices @ [*self._limits.values()]
        self._guess = found.values
        if bound < self._dual[0]:
            self._dual = float(bound), prices
        return self.measured(self._table_of(found), prices)

    def _table_of(self, found: Solution) -> Ints:
        first = self._exact.model.feasible.argmax(axis=1)
        return np.where(np.isneginf(found.values), first, found.policy)

    def _minimise_figures(self, search: Multipliers) -> None:
        """Add policies until some mixture keeps the limits, or raise the proof that none can."""
        trials = list(search.trials)
        while (weights := search.broken_by_all(trials)) is not None and len(trials) < _MOST_CUTS:
            weighted = self._exact.with_objective(Objective.priced(self._limits, weights, 0.0))
            table = self._table_of(least := weighted.optimum())
            trials.append(Trial(table, weights, -np.inf, self._figures_of(table)))
            if -weighted.bounds(least)[1] > weights @ search.limits:
                nearest = min(trials, key=search.excess)
                raise search.unmet(nearest.figures, "No policy keeps the limits.")
            if np.isfinite((trial := self.measured(table, weights)).score):
                search.rescale(trial)

    def run(self) -> tuple[Ints, ConstrainedCertificate]:
        search = Multipliers(self._limits, best := self._best_at(self._dual[1]))
        if search.excess(best):
            best = self._searched(search)
        exact, (bound, prices) = self._exact, self._dual
        low, high = exact.bounds(exact.scores(best.policy))
        found = {
            name: (own, own.scores(best.policy))
            for name, own in zip(self._limits, self._figures, strict=True)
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
            figures={name: own.from_start(scores) for name, (own, scores) in found.items()},
            intervals={name: own.bounds(scores) for name, (own, scores) in found.items()},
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
                    self._minimise_figures(search)
        best = min(search.trials, key=lambda trial: (search.excess(trial), -trial.score))
        if mixture is None and search.excess(best):
            raise search.unmet(
                best.figures, "No policy with a finite score was found within the limits."
            )
        if mixture:
            evaluators, measure = (
                [self._exact, *self._figures],
                functools.partial(self.measured, prices=mixture.prices),
            )
            best = rounded_policy(evaluators, search, mixture, measure)
        if search.excess(best):
            why = "A randomised policy could keep the limits, but no deterministic one was found."
            raise search.unmet(best.figures, why)
        return best
