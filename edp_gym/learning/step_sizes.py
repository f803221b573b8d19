"""Step sizes for stochastic approximation, as functions of the number of updates k = 1, 2, ..."""

from typing import Any, TypeAlias

from edp_gym import validation
from edp_gym.bellman.criteria.criterion import Criterion

# (a, b, power) stands for a / (1 + b·(k − 1))^power.
Schedule: TypeAlias = tuple[float, float, float]


def schedule(step_size: Any, criterion: Criterion, exponent: float = 0.7) -> Schedule:
    """A constant, "harmonic" 1/k, "polynomial" 1/k^exponent, or "rescaled" linear steps."""
    if not isinstance(step_size, str):
        validation.positive("step_size", step_size)
        return validation.number("step_size", step_size, 0, 1), 0.0, 1.0
    exponent = validation.number("exponent", exponent, 0.5, 1)
    named = {
        "harmonic": (1.0, 1.0, 1.0),
        "polynomial": (1.0, 1.0, exponent),
        "rescaled": (1.0, criterion.inverse_horizon, 1.0),
    }
    return named[validation.one_of("step_size", step_size, named)]


def step_size(rule: Schedule, k: Any) -> Any:
    scale, rate, power = rule
    return scale / (1.0 + rate * (k - 1)) ** power
