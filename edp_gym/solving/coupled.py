"""`solve` and `certify` for a weakly coupled problem."""

import math
from typing import Any

from edp_gym import deadline
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.task import Task
from edp_gym.agents import LagrangianRelaxation
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.certificates.certificate import StartCertificate
from edp_gym.evaluation.estimates import score_estimate
from edp_gym.evaluation.monte_carlo import MonteCarlo, evaluation_stream
from edp_gym.progress import counting_steps
from edp_gym.runtime.rng.distributions import NO_TAIL, TAIL_CUT, tail_assumptions
from edp_gym.runtime.threads import one_blas_thread
from edp_gym.solving.methods import Method, Request

_UNPRICED = "Under gamma=1 the upper bound ignores the limits on each step. A horizon narrows it."


class CoupledMethod(Method[LagrangianRelaxation]):
    name, kind = "lagrangian", LagrangianRelaxation

    def __init__(self, task: Task, request: Request) -> None:
        for name in ("epsilon", "start_from", "value_range"):
            if getattr(request, name) is not None:
                raise ModelError(f"{name} does not apply to a WeaklyCoupled problem. Leave it out.")
        assert task.coupled_model
        kinds = task.coupled_model.parts.kinds
        size = f"{len(kinds):,} parts" + f" ({kinds.max() + 1:,} distinct)" * (
            len(set(kinds)) < len(kinds)
        )
        super().__init__(task, request, f"Pricing the limits, since its {size} can each be solved.")

    def _time_limit(self, env: Any) -> int | None:
        return None

    def _bound(self) -> StartCertificate:
        return self.bounds_for(self.agent)

    def bounds_for(self, policy: Any) -> StartCertificate:
        """From its simulated score to the Lagrangian bound."""
        agent, request, criterion = self.agent, self.request, self.request.criterion
        evaluator = MonteCarlo(
            self.task, criterion, [as_policy(self.task, policy, criterion)], agent
        )
        budget = min(evaluator.budget, request.max_samples or math.inf)
        with one_blas_thread(), counting_steps("Simulating the policy"), deadline.share(0.8):
            rng, cap = evaluation_stream(request.seed), request.max_samples or math.inf
            [returns] = evaluator.run_long_enough(budget, rng, cap)
        score, below, above = score_estimate(evaluator, returns, request.delta)
        lower, reasons = min(score - below, agent.bound), []
        if why := evaluator.incomplete(returns):
            lower, reasons = -math.inf, [f"There is no lower bound, since {why}."]
            warn(f"{reasons[0]} Use a horizon or a discount.")
        if criterion.needs_termination and agent.model.problem.each_step:
            reasons.append(_UNPRICED)
        assumptions = evaluator.assumptions(f"{len(returns.scores):,}") + evaluator.doubts(returns)
        return StartCertificate(
            (lower, agent.bound),
            *(request.delta, returns.samples, criterion.score_name, score, max(below, above), None),
            tuple(reasons),
            assumptions + tail_assumptions(TAIL_CUT if agent.model.is_cut else NO_TAIL),
        )
