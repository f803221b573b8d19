"""A step's metrics: the numbers in the dict that it returns, or in an env's `info`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, shown
from edp_gym.models.spaces.domains import is_number

_LONGEST = 100  # a longer array is taken to be no metric, but a picture or a mask


class Objective(NamedTuple):
    """A new reward: a weighted sum of metrics. A missing metric counts as 0.

    Attributes:
        reward: the weight of the old reward, and of any final reward. It is 0 or 1.
        one_step: every step terminates, for those who need only its mean reward.
    """

    reward: float
    metrics: dict[str, float]
    one_step: bool = False

    @classmethod
    def of(cls, name: str, one_step: bool = False) -> "Objective":
        return cls(0.0, {name: 1.0}, one_step)

    @classmethod
    def priced(
        cls, names: Iterable[str], prices: Iterable[float], reward: float = 1.0
    ) -> "Objective":
        """The Lagrangian: the reward, less each metric at its price."""
        return cls(reward, {name: -float(x) for name, x in zip(names, prices, strict=True) if x})


def numeric(info: Mapping[Any, Any]) -> dict[str, float]:
    """Each number by its name. The entries of a vector are named as in ``lost[0]``."""
    numbers = {}
    for key, value in info.items():
        value = value.tolist() if isinstance(value, np.ndarray) and value.ndim < 2 else value
        if is_number(value):
            numbers[str(key)] = float(value)
        elif isinstance(value, list | tuple) and len(value) <= _LONGEST and key != "action_mask":
            numbers |= {f"{key}[{k}]": float(x) for k, x in enumerate(value) if is_number(x)}
    return numbers


def key_and_index(name: str) -> tuple[str, int]:
    """The index is −1 unless the name is that of an entry."""
    entry = re.fullmatch(r"(.*)\[(\d+)\]", name)
    return (entry[1], int(entry[2])) if entry else (name, -1)


def as_columns(steps: Sequence[Mapping[str, float]]) -> dict[str, Floats]:
    """NaN where a step lacks a metric."""
    names = dict.fromkeys(name for step in steps for name in step)
    return {name: np.array([step.get(name, np.nan) for step in steps]) for name in names}


def not_a_metric(name: str, value: Any, where: str) -> ModelError:
    entry = f" Name one entry, as {f'{name}[0]'!r}, or return their sum." * bool(np.ndim(value))
    return ModelError(
        f"The metric {name!r} is {shown(value)} {where}, but must be one finite number.{entry}"
    )
