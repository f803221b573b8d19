"""The chain that dominates the error of a random operator, and probabilistic fixed points.

A random operator is a function ``operator(values, n, rng) -> values``, the paper's T̂ₙ.
"""

import dataclasses
import math
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from edp_gym import validation
from edp_gym.aliases import Floats, Ints
from edp_gym.theory.budgets import Goal

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def chain_constants(goal: Goal) -> tuple[Decimal, int, int]:
    """The paper's ε_g, η* and N*."""
    lowest = math.ceil(2 / (1 - goal.gamma))
    highest = math.ceil(2 * goal.kappa * lowest / goal.epsilon)
    return goal.epsilon / lowest, lowest, max(highest, lowest)


def log_failure(goal: Goal, n: int, n_pairs: int) -> Decimal:
    """log(1 − pₙ): Hoeffding's bound on the probability that a sweep errs by ε_g or more."""
    if not goal.gamma:
        return Decimal("-Infinity")
    share = chain_constants(goal)[0] / (goal.gamma * goal.kappa)
    return Decimal(2 * n_pairs).ln() - n * share**2 / 2


@dataclasses.dataclass(frozen=True)
class DominatingChain:
    """A Markov chain that stochastically dominates the error, in units of `granularity`.

    With probability `p` it moves down one level, but not below η*. Otherwise it jumps to N*.
    Distributions are arrays over `levels`.

    >>> round(float(DominatingChain(p=0.9, eta_star=4, n_star=10).stationary_law()[0]), 6)
    0.531441
    """

    p: float
    eta_star: int
    n_star: int
    granularity: float = 1.0

    def __post_init__(self) -> None:
        validation.number("p", self.p, 0, 1)
        validation.count("n_star", self.n_star, validation.count("eta_star", self.eta_star, 0))
        validation.positive("granularity", self.granularity)

    @classmethod
    def for_evi(
        cls, *, epsilon: float, gamma: float, n: int, n_pairs: int, max_reward: float
    ) -> Self:
        """The chain for EVI with fixed rewards, whose lowest level is an error of ε."""
        goal = Goal(epsilon, 0.5, gamma, max_reward)
        miss = log_failure(goal, validation.count("n", n), validation.count("n_pairs", n_pairs))
        granularity, lowest, highest = chain_constants(goal)
        return cls(-math.expm1(min(miss, Decimal(0))) + 0.0, lowest, highest, float(granularity))

    @property
    def levels(self) -> Ints:
        size = self.n_star - self.eta_star + 1
        validation.require_memory(
            40 * size, f"A distribution on {size:,} levels", "Use tail, or raise ε."
        )
        return np.arange(self.eta_star, self.n_star + 1)

    def transition_matrix(self) -> Floats:
        rows = np.arange(size := len(self.levels))
        validation.require_memory(8 * size**2, f"A matrix on {size:,} levels", "Use law instead.")
        matrix = np.zeros((size, size))
        matrix[rows, np.maximum(rows - 1, 0)] = self.p
        matrix[:, -1] += 1 - self.p
        return matrix

    def log_stationary_law(self) -> Floats:
        """μ(η*) = p^(N* − η*), and μ(i) = (1 − p)·p^(N* − i) above it."""
        levels = self.levels
        return np.asarray(
            special.xlogy(self.n_star - levels, self.p)
            + special.xlogy(levels > levels[0], 1 - self.p)
        )

    def stationary_law(self) -> Floats:
        return np.exp(self.log_stationary_law())

    def law(self, k: int, start: int | None = None) -> Floats:
        """The distribution after k steps from `start`, which is N* by default."""
        k, law = validation.count("k", k, minimum=0), self.stationary_law()
        if k < self.n_star - self.eta_star:  # the last jump is what counts, if there has been one
            law[: len(law) - k] = 0
            law[max(self._start(start) - k - self.eta_star, 0)] += self.p**k
        return law

    def tail(self, errors: Any, k: int | None = None) -> Floats:
        """P(granularity · level > error) after k steps from N*, or in the long run."""
        reached = np.floor(validation.finite_array("errors", errors) / self.granularity + 1e-9)
        descent = np.maximum(self.n_star - reached, 0)
        possible = (reached >= self.eta_star) & (descent <= (math.inf if k is None else k))
        return np.where(possible, -np.expm1(special.xlogy(descent, self.p)), 1.0)

    def mixing_time(self, distance: float = 0.0) -> int:
        """The steps from N* until the total variation from stationarity is within `distance`.

        That distance is p^(k + 1) until k = N* − η*, and then exactly 0.
        """
        distance, span = validation.number("distance", distance, 0, 1), self.n_star - self.eta_star
        if self.p <= distance:
            return 0
        if not distance or self.p == 1:
            return span
        return min(span, math.ceil(math.log(distance) / math.log(self.p) - 1e-12) - 1)

    def simulate(
        self, steps: int, *, paths: int = 1, start: int | None = None, seed: int | None = None
    ) -> Ints:
        """Levels of shape (paths, steps + 1)."""
        shape = validation.count("paths", paths), validation.count("steps", steps, minimum=0) + 1
        validation.require_memory(50.0 * math.prod(shape), "That simulation", "Use fewer steps.")
        times, jumps = np.arange(shape[1]), np.random.default_rng(seed).random(shape) >= self.p
        last = np.maximum.accumulate(np.where(jumps, times, 0), axis=1)
        origins = np.where(last > 0, self.n_star, self._start(start))
        return np.asarray(np.maximum(origins - (times - last), self.eta_star))

    def _start(self, start: int | None) -> int:
        start = self.n_star if start is None else start
        validation.number("start", start, self.eta_star, self.n_star)
        return validation.count("start", start, minimum=0)


RandomOperator: TypeAlias = Callable[[Floats, int, np.random.Generator], Any]


class Estimate(NamedTuple):
    """A probability, with its Clopper-Pearson interval."""

    probability: float
    low: float
    high: float


def strong_fixed_point_probability(
    operator: RandomOperator,
    point: Any,
    *,
    n: int,
    epsilon: float,
    trials: int = 1000,
    confidence: float = 0.95,
    seed: int | None = None,
) -> Estimate:
    """P(‖T̂ₙ·point − point‖∞ > ε). At a strong fixed point it falls to 0 as n grows."""
    return weak_fixed_point_probability(
        operator,
        point,
        start=point,
        n=n,
        epsilon=epsilon,
        iterations=1,
        trials=trials,
        confidence=confidence,
        seed=seed,
    )


def weak_fixed_point_probability(
    operator: RandomOperator,
    point: Any,
    *,
    start: Any,
    n: int,
    epsilon: float,
    iterations: int,
    trials: int = 1000,
    confidence: float = 0.95,
    seed: int | None = None,
) -> Estimate:
    """P(‖T̂ₙᵏ·start − point‖∞ > ε). At a weak fixed point it falls to 0 as k and then n grow."""
    from scipy.stats import binomtest

    epsilon = validation.positive("epsilon", epsilon)
    confidence = validation.probability("confidence", confidence)
    errors = _errors(operator, point, start, n, iterations, trials, seed)
    test = binomtest(int((errors > epsilon).sum()), len(errors))
    return Estimate(float(test.statistic), *map(float, test.proportion_ci(confidence)))


def plot_error_tail(
    operator: RandomOperator,
    point: Any,
    chain: DominatingChain,
    *,
    start: Any,
    n: int,
    iterations: int,
    trials: int = 1000,
    seed: int | None = None,
) -> "Figure":
    """The observed P(‖T̂ₙᵏ·start − point‖∞ > x), against the chain's after as many steps."""
    from matplotlib.figure import Figure

    errors = np.sort(_errors(operator, point, start, n, iterations, trials, seed))
    least = min(errors[errors > 0].min(initial=np.inf), chain.granularity)
    x = np.geomspace(least / 2, 2 * max(errors[-1], chain.n_star * chain.granularity), 600)
    observed = 1 - errors.searchsorted(x, side="right") / len(errors)
    band = np.sqrt(np.log(2 / 0.05) / (2 * len(errors)))  # Dvoretzky, Kiefer and Wolfowitz
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(x, observed, label="observed, with a 95% band")
    axes.fill_between(x, np.maximum(observed - band, 0), np.minimum(observed + band, 1), alpha=0.2)
    axes.plot(x, chain.tail(x, iterations), label="dominating chain")
    title = f"n = {n:,}, after {iterations:,} iterations"
    axes.set(xscale="log", xlabel="error x", ylabel="P(error > x)", title=title)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _errors(
    operator: RandomOperator,
    point: Any,
    start: Any,
    n: int,
    iterations: int,
    trials: int,
    seed: int | None,
) -> Floats:
    point, rng = validation.finite_array("point", point), np.random.default_rng(seed)
    n, iterations = validation.count("n", n), validation.count("iterations", iterations)
    errors = np.empty(validation.draws("trials", trials))
    for trial in range(len(errors)):
        values = validation.finite_array("start", start, point.shape)
        for _ in range(iterations):
            values = validation.finite_array(
                "The operator's result", operator(values, n, rng), point.shape
            )
        errors[trial] = np.abs(values - point).max()
    return errors
