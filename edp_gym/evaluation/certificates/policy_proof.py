"""A certificate in every state for a policy that is given."""

import dataclasses
import math
from typing import Any

import numpy as np

from edp_gym import deadline
from edp_gym.adapters.policies import as_policy, policy_table
from edp_gym.adapters.task import Task
from edp_gym.evaluation.certificates.certificate import Certificate
from edp_gym.evaluation.certificates.prover import Prover
from edp_gym.progress import count_step, counting_steps


def prove(
    task: Task, prover: Prover, policy: Any, slack: float, budget: float, rng: np.random.Generator
) -> Certificate:
    """Sample until the gap is within `slack` of the policy's shortfall, or the budget runs out."""
    model, criterion, states, doubt = prover.model, prover.criterion, 0, math.inf
    trusted = as_policy(task, policy, criterion).assumptions
    with counting_steps("Bounding the policy"):
        while True:
            table = None
            if states < (states := len(model.states_in_use())):
                table = policy_table(task, model, policy, criterion)
                table = np.broadcast_to(table, prover.policy.shape).copy()
            count_step(drawn := prover.sample(rng, budget - prover.samples, doubt, slack, table))
            certificate = prover.certificate(prover.lower)
            doubt = certificate.gap - prover.shortfall() if certificate.gap < math.inf else math.inf
            proved = slack and doubt <= slack and states == len(model.states_in_use())
            if not drawn or proved or deadline.has_passed():
                return dataclasses.replace(
                    certificate, assumptions=certificate.assumptions + trusted
                )
