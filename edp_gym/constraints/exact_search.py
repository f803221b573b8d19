"""The best deterministic policy that is found within the limits, in a model that is enumerated."""

import functools

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.certificates.constrained_certificate import ConstrainedCertificate
from edp_gym.constraints.multipliers import Multipliers, Trial
from edp_gym.constraints.rounding import rounded_policy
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
        """Each figure has the benefit of the rounding error."""
        found = [(own, own.scores(table)) for own in self._figures]
        figures = np.array([own.from_start(scores) - scores.error for own, scores in found])
        return Trial(table, prices, self._exact.from_start(self._exact.scores(table)), figures)

    def _best_at(self, prices: Floats) -> Trial:
        priced = self._exact.with_objective(Objective.priced(self._limits, prices))
        found = priced.optimum(self._guess)
        bound = priced.bounds(found)[1] + prices @ [*self._limits.values()]
        self._guess = found.values
        if bound < self._dual[0]:
            self._dual = float(bound), prices
        first = self._exact.model.feasible.argmax(axis=1)
        return self.measured(np.where(np.isneginf(found.values), first, found.policy), prices)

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
        best = min(search.trials, key=lambda trial: (search.excess(trial), -trial.score))
        if mixture is None and search.excess(best):
            raise search.unmet(best.figures, "No policy keeps the limits.")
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
