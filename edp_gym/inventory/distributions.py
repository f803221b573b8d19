"""Demand as users give it: a SciPy distribution, a string naming one, observations, or a file."""

import os
import re
from typing import Any

from scipy import stats

from edp_gym import validation
from edp_gym.adapters.expressions import parse_call
from edp_gym.errors import ModelError, unknown
from edp_gym.inventory.sales.read_demand import read_demand
from edp_gym.models.noise import NoiseSource


def as_distribution(demand: Any) -> Any:
    """A frozen SciPy distribution, or a 1-D array of observed demands."""
    if is_file_name(demand):
        demand = read_demand(demand)
    elif isinstance(demand, str):
        demand = _parse_distribution(demand)
    NoiseSource(demand, "demand")
    if hasattr(demand, "ppf") or hasattr(demand, "icdf"):
        return demand
    observed = validation.finite_array("demand", demand)
    if observed.min() < 0:
        raise ModelError(f"demand[{observed.argmin()}] is negative. Demand is at least 0.")
    return observed


def is_file_name(demand: Any) -> bool:
    if not isinstance(demand, str):
        return isinstance(demand, os.PathLike)
    return os.path.isfile(demand) or not re.fullmatch(r"\s*\w+\s*(\(.*)?", demand)


def _parse_distribution(text: str) -> Any:
    name, arguments, keywords = parse_call(text)
    kinds = stats.rv_continuous, stats.rv_discrete
    families = {key: value for key, value in vars(stats).items() if isinstance(value, kinds)}
    if name not in families:
        raise unknown("SciPy distribution", name, families)
    for value in (*arguments, *keywords.values()):
        validation.number(f"Each parameter in {text!r}", value)
    try:
        return families[name](*arguments, **keywords)
    except TypeError:
        shapes = f"{families[name].shapes}, " if families[name].shapes else ""
        scale = ", scale=1" if isinstance(families[name], stats.rv_continuous) else ""
        raise ModelError(f"{text!r} does not fit {name}({shapes}loc=0{scale}).") from None
