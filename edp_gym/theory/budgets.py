"""A priori sample complexity bounds. docs/guarantees.md derives them.

The arithmetic is in `Decimal`, whose exponents do not overflow.
"""

import dataclasses
import math
from decimal import Decimal

from edp_gym import validation
from edp_gym.models.newsvendor import NewsvendorModel


@dataclasses.dataclass(frozen=True)
class SampleBudget:
    """The agent's arguments, how long it must learn, and the transitions that makes in all.

    `q` and `truncation_error` are for EPI alone.
    """

    n: int
    iterations: int
    samples: int
    q: int | None = None
    truncation_error: float | None = None


def as_written(number: float) -> Decimal:
    """The decimal that a float prints as, so that 2/(1 − 0.9) is 20 and does not round up to 21."""
    return Decimal(repr(number))


class Goal:
    """The checked arguments that all budgets share. `kappa` is the paper's κ*."""

    def __init__(self, epsilon: float, delta: float, gamma: float, max_reward: float) -> None:
        self.epsilon = as_written(validation.positive("epsilon", epsilon))
        self.delta = as_written(validation.probability("delta", delta))
        self.gamma = as_written(validation.discount(gamma))
        self.kappa = as_written(validation.positive("max_reward", max_reward)) / (1 - self.gamma)

    def steps_to(self, error: Decimal) -> int:
        """The least k ≥ 1 with κ*·γᵏ ≤ error."""
        return max(1, math.ceil((error / self.kappa).ln() / self.gamma.ln()))

    @property
    def sweeps(self) -> int:
        """The sweeps that shrink an initial error of 2κ* to at most ε/2."""
        return self.steps_to(self.epsilon / 4)

    @property
    def sweep_error(self) -> Decimal:
        """The error allowed in each sweep, which adds up to at most ε/2."""
        return self.epsilon * (1 - self.gamma) / 2

    def reach(self, random_rewards: bool) -> Decimal:
        """Half the range of the random part of r + γ·v(s′)."""
        return self.kappa if random_rewards else self.gamma * self.kappa


def hoeffding(reach: Decimal, error: Decimal, estimates: int, delta: Decimal) -> int:
    """Hoeffding's sample size for so many means, within ±reach, all to err by under `error`."""
    return max(1, math.ceil(2 * (reach / error) ** 2 * (2 * estimates / delta).ln()))


def evi_budget(
    *,
    epsilon: float,
    delta: float,
    gamma: float,
    n_pairs: int,
    max_reward: float,
    random_rewards: bool = False,
) -> SampleBudget:
    """With this budget, `EVI` has ‖v − v*‖∞ ≤ ε with probability 1 − δ.

    Args:
        n_pairs: the number of feasible state-action pairs.
        max_reward: the largest |reward|. The start must have ‖v⁰‖∞ ≤ max_reward/(1 − γ).
        random_rewards: whether a pair's reward depends on the noise. In the paper it does not.

    >>> evi_budget(epsilon=0.1, delta=0.05, gamma=0.9, n_pairs=50, max_reward=1).iterations
    57
    """
    goal, n_pairs = Goal(epsilon, delta, gamma, max_reward), validation.count("n_pairs", n_pairs)
    estimates = n_pairs * goal.sweeps
    n = hoeffding(goal.reach(random_rewards), goal.sweep_error, estimates, goal.delta)
    return SampleBudget(n, goal.sweeps, n * estimates)


def minimax_budget(
    *,
    epsilon: float,
    delta: float,
    gamma: float,
    n_triples: int,
    max_reward: float,
    random_rewards: bool = False,
) -> SampleBudget:
    """`evi_budget` for `MinimaxEVI`, where `n_triples` counts the feasible (state, a, b)."""
    return evi_budget(
        epsilon=epsilon,
        delta=delta,
        gamma=gamma,
        n_pairs=validation.count("n_triples", n_triples),
        max_reward=max_reward,
        random_rewards=random_rewards,
    )


def async_evi_budget(
    *,
    epsilon: float,
    delta: float,
    gamma: float,
    n_states: int,
    n_actions: int,
    max_reward: float,
    cycle: int | None = None,
    random_rewards: bool = False,
) -> SampleBudget:
    """`evi_budget` for `AsyncEVI`, if each run of `cycle` updates has every state in it.

    By default that is `n_states`, as for the cyclic order. The random order has no such number.
    """
    n_states = validation.count("n_states", n_states)
    cycle = n_states if cycle is None else validation.count("cycle", cycle, minimum=n_states)
    by_cycle = evi_budget(
        epsilon=epsilon,
        delta=delta,
        gamma=gamma,
        max_reward=max_reward,
        n_pairs=cycle * validation.count("n_actions", n_actions),
        random_rewards=random_rewards,
    )
    return dataclasses.replace(by_cycle, iterations=cycle * by_cycle.iterations)


def epi_budget(
    *,
    epsilon: float,
    delta: float,
    gamma: float,
    n_states: int,
    n_pairs: int,
    max_reward: float,
    random_rewards: bool = False,
) -> SampleBudget:
    """With this budget, the policy of ``EPI(..., epsilon=0)`` has ‖v^π − v*‖∞ ≤ ε."""
    goal = Goal(epsilon, delta, gamma, max_reward)
    n_states, n_pairs = validation.count("n_states", n_states), validation.count("n_pairs", n_pairs)
    k, error = goal.sweeps, goal.epsilon * (1 - goal.gamma) ** 2 / 8
    n = hoeffding(goal.reach(random_rewards), error, n_pairs * k, goal.delta / 2)
    q = hoeffding(goal.kappa, error / 2, n_states * k, goal.delta / 2)
    samples = k * (n * n_pairs + q * n_states * goal.steps_to(error / 2))
    return SampleBudget(n, k, samples, q, float(error / 2))


def newsvendor_budget(
    *,
    epsilon: float,
    delta: float,
    gamma: float,
    order_cost: float,
    holding_cost: float,
    backorder_cost: float,
    min_level: float,
    max_level: float,
) -> SampleBudget:
    """With this budget, `NewsvendorEVI` is within ε + `pruning_error` of v*, for any demand."""
    problem = NewsvendorModel(order_cost, holding_cost, backorder_cost, min_level, max_level)
    goal = Goal(epsilon, delta, gamma, -problem.reward_range[0] or 1)
    slope = as_written(max(problem.holding_cost, problem.backorder_cost)) / (1 - goal.gamma)
    # The Dvoretzky-Kiefer-Wolfowitz inequality has the form of Hoeffding's.
    variation = slope * as_written(problem.max_order)
    n = hoeffding(goal.gamma * variation / 2, goal.sweep_error, goal.sweeps, goal.delta)
    return SampleBudget(n, goal.sweeps, n * goal.sweeps)
