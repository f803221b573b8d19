"""Pooled EVI that proves how good its policy is. `solve` builds and trains one."""

import math
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.bellman.criteria.choosing import EVERY_CRITERION
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.certificates.assumptions import Assumptions
from edp_gym.evaluation.certificates.certificate import Certificate
from edp_gym.evaluation.certificates.prover import Prover
from edp_gym.learning.agent import Budget
from edp_gym.learning.finite_agent import FiniteAgent
from edp_gym.models.model import Model


class CertifiedEVI(FiniteAgent):
    """EVI that samples until its policy is `epsilon`-optimal with probability 1 − `delta`.

    An iteration is a round of draws for the state-action pairs that still matter. `learn` never
    passes its budget of samples, and with no budget goes on until the gap is reached.

    Attributes:
        certificate: for `policy`, which is the best one certified so far.
    """

    _criteria = EVERY_CRITERION
    _saved = ("_lower", "_premises")
    _fixed_settings = (*FiniteAgent._fixed_settings, "delta", "reward_range", "value_range")
    certificate: Certificate

    def __init__(
        self,
        env: Any,
        *,
        gamma: float | None = None,
        horizon: int | None = None,
        average: bool = False,
        seed: int | None = None,
        epsilon: float = 0.1,
        delta: float = 0.05,
        reward_range: tuple[float, float] | None = None,
        value_range: tuple[float, float] | None = None,
    ) -> None:
        self.epsilon = validation.positive("epsilon", epsilon)
        super().__init__(env, gamma=gamma, horizon=horizon, average=average, seed=seed)
        self._given = delta, reward_range, value_range
        self._forget()

    def _source_of_kept_samples(self) -> Model:
        return self.model

    def _forget(self) -> None:
        (delta, *ranges), criterion = self._given, self._criterion
        self._prover = Prover(Assumptions(self.model, criterion, *ranges), criterion, delta)
        self._lower, self._premises = self._prover.lower, self._prover.edition
        self.keep_certificate(self._prover.certificate(self._lower))

    def _drop_certificate(self) -> None:
        """Keep the certificate, which holds until the next round replaces it."""

    def _begin(self) -> None:
        super()._begin()
        if self._prover.criterion.gamma != self.gamma:
            raise ModelError(
                f"The bounds rest on gamma={self._prover.criterion.gamma}. For another value, "
                "start a new agent."
            )
        self.settings["epsilon"] = self.epsilon = validation.positive("epsilon", self.epsilon)
        self.converged = self.certificate.gap <= self.epsilon
        self._prover.assumptions.warn_of_an_observed_range()

    def _iterate(self) -> None:
        prover, budget = self._prover, self._allowance - self.samples
        better = prover.best.policy if self._needs_a_better_policy() else None
        drawn = prover.sample(self.rng, budget, self.certificate.gap, self.epsilon, better)
        self.samples, self._spent = self.samples + drawn, not drawn or bool(prover.obstacle)
        if drawn:
            self._take_the_best_proved()
        self.converged = self.certificate.gap <= self.epsilon
        if not (self.converged or prover.obstacle) and (not drawn or drawn >= budget):
            warn(
                f"The budget ran out at a gap of {self.certificate.gap:.3g}, not epsilon="
                f"{self.epsilon:g}. The certificate holds for that gap. For a smaller one, allow "
                "more samples."
            )

    def _take_the_best_proved(self) -> None:
        prover, policy = self._prover, (self._times() or [self.policy])[-1]
        gaps = [(prover.upper - lower).max() for lower in (prover.lower, self._lower)]
        if gaps[0] <= gaps[1] or self._premises != prover.edition:
            self._lower, self._premises = prover.lower, prover.edition
            policy = np.where(self._is_feasible(prover.policy), prover.policy, prover.best.policy)
        self.keep_certificate(prover.certificate(self._lower))
        unproved = prover.assumptions.sees_one_reward
        self._take(prover.best._replace(policy=prover.best.policy if unproved else policy))

    def _is_feasible(self, policy: Any) -> Any:
        return self.feasible[np.arange(len(self.feasible)), policy] | ~self.feasible.any(axis=1)

    def _needs_a_better_policy(self) -> bool:
        """Whether to switch policy. That discards the held-out samples, so near ties must not."""
        prover = self._prover
        if prover.store.trials < 2 or not self._is_feasible(prover.policy).all():
            return True
        uncertainty = float((prover.upper - prover.best.scores).max())
        return min(prover.shortfall(), 1e300) > min(max(uncertainty, self.epsilon) / 8, 1e299)

    def _default_budget(self) -> Budget:
        return Budget()

    def _goal(self, samples: int | None, iterations: int | None) -> Budget:
        goal = super()._goal(samples, iterations)
        self._allowance, self._spent = goal.samples, False
        return goal

    def has_work_left(self, goal: Budget) -> bool:
        return super().has_work_left(goal) and not self._spent

    def fraction_done(self, first: Budget, goal: Budget) -> float:
        """The gap falls about as samples^−⅔."""
        closeness = self.epsilon / max(self.certificate.gap, self.epsilon)
        return max(super().fraction_done(first, goal), math.pow(closeness, 1.5))

    def _state_dict(self) -> dict[str, Any]:
        progress = {"prover": self._prover.state_dict()} if hasattr(self, "_prover") else {}
        return super()._state_dict() | progress

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        super()._load_state_dict(state)
        self._prover.load_state_dict({"samples": state["samples"]} | state["progress"]["prover"])

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.converged = self.certificate.gap <= getattr(self, "epsilon", self.settings["epsilon"])
