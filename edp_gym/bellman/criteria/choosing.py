"""Builds a criterion from the keywords `gamma`, `horizon` and `average`."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.bellman.criteria.average import Average
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.horizon import Horizon
from edp_gym.bellman.criteria.total import Total
from edp_gym.errors import ModelError, shown

DEFAULT_GAMMA = 0.99
CRITERION_KEYWORDS = ("horizon", "average")  # besides gamma
EVERY_CRITERION: tuple[type[Criterion], ...] = (Discounted, Total, Average, Horizon)


def criterion_of(gamma: Any = None, horizon: Any = None, average: Any = False) -> Criterion:
    """The criterion that these keywords ask for. With none, rewards are discounted by 0.99."""
    if not isinstance(average, bool | np.bool_):
        raise ModelError(f"average must be True or False, not {shown(average)}.")
    if gamma is not None:
        gamma = validation.number("gamma", gamma, 0, 1)
    if average and (horizon is not None or gamma not in (None, 1)):
        other = f"gamma={gamma}" if horizon is None else f"horizon={shown(horizon)}"
        raise ModelError(f"average=True and {other} ask for different things. Give one of them.")
    if average:
        return Average()
    if horizon is not None:
        return Horizon(horizon, 1.0 if gamma is None else gamma)
    return Total() if gamma == 1 else Discounted(DEFAULT_GAMMA if gamma is None else gamma)


def criterion_for(policy: Any, gamma: Any, horizon: Any, average: Any) -> Criterion:
    """The criterion to evaluate a policy under. By default, the one it was trained under."""
    if gamma is None and horizon is None and average is False:
        if (gamma := getattr(policy, "gamma", None)) is None:
            raise ModelError("Give gamma, horizon or average, to say what is maximised.")
        return criterion_of(gamma, **getattr(policy, "criterion_keywords", {}))
    return criterion_of(gamma, horizon, average)


def horizon_of(policy: Any) -> int | None:
    """The horizon of one of our agents, if its actions depend on the time."""
    return getattr(policy, "criterion_keywords", {}).get("horizon")


def refusal(
    who: str, criterion: Criterion, has: tuple[type[Criterion], ...], cure: str
) -> ModelError:
    """The error for a criterion that a method does not support."""
    supported = " or ".join(kind.keyword for kind in has)
    return ModelError(f"{who} does not support {criterion}, only {supported}. Use {cure}.")
