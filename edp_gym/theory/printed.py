"""The paper's two main theorems as printed. They do not hold, and are here for comparison.

The theorems leave some constants free. Here δ₁ = δ/2, δ₂ = δ/4, and each other sum is halved.
"""

import math
from decimal import Decimal

from edp_gym import validation
from edp_gym.theory.budgets import Goal, SampleBudget, hoeffding
from edp_gym.theory.chain import chain_constants, log_failure


def printed_evi_budget(
    *,
    epsilon: float,
    delta: float,
    gamma: float,
    n_pairs: int,
    max_reward: float,
    n: int | None = None,
) -> SampleBudget:
    """The paper's budget for EVI, which is **not a guarantee**. Use `evi_budget`.

    The theorem allows any `n` above its least, and the iterations depend on it.
    """
    goal, n_pairs = Goal(epsilon, delta, gamma, max_reward), validation.count("n_pairs", n_pairs)
    validation.positive("gamma", gamma)
    granularity, _, _ = chain_constants(goal)
    least = hoeffding(goal.kappa, granularity, n_pairs, goal.delta / 2)
    n = least if n is None else validation.count("n", n, minimum=least)
    k = _iterations(goal, log_failure(goal, n, n_pairs))
    return SampleBudget(n, k, n * n_pairs * k)


def printed_epi_budget(
    *, epsilon: float, delta: float, gamma: float, n_states: int, n_pairs: int, max_reward: float
) -> SampleBudget:
    """The paper's budget for EPI, which is **not a guarantee**. Use `epi_budget`."""
    goal, share = Goal(epsilon, delta, gamma, max_reward), Decimal(delta) / 4
    n_states, n_pairs = validation.count("n_states", n_states), validation.count("n_pairs", n_pairs)
    validation.positive("gamma", gamma)
    improvement = chain_constants(goal)[0] * (1 - goal.gamma) / 2
    truncation = improvement / (4 * goal.gamma)
    steps = goal.steps_to(truncation)
    q = hoeffding(goal.kappa * steps, truncation, n_states, share)
    n = hoeffding(goal.gamma * goal.kappa, improvement, n_pairs, share)
    k = _iterations(goal, (share * (2 - share)).ln())
    return SampleBudget(n, k, k * (n * n_pairs + q * n_states * steps), q, float(truncation))


def _iterations(goal: Goal, log_miss: Decimal) -> int:
    """log(1/(δ₂·μ_min)), with the printed stationary distribution at p = 1 − exp(`log_miss`)."""
    _, lowest, highest = chain_constants(goal)
    log_p = -log_miss.exp() if log_miss < -30 else (1 - log_miss.exp()).ln()
    span = max(highest - lowest, 2)
    log_least = min((span - 1) * log_p, log_miss + (span - 2) * log_p)
    return math.ceil(-(goal.delta / 4).ln() - log_least)
