"""Checks of arguments. Each returns the value in its canonical type or raises `ModelError`."""

import contextlib
import functools
import math
import numbers
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.errors import ModelError, shown, unknown

# Admits float32 and probabilities typed to six decimals, but not 0.333 three times.
PROBABILITY_SLACK = 1e-5


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_finite(value):
        raise ModelError(f"{name} must be a finite number, not {shown(value)}.")
    if not low <= float(value) <= high:
        limits = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ModelError(f"{name} must be {limits}, not {value!r}.")
    return float(value)


def _is_finite(value: Any) -> bool:
    return abs(value) < 2**1023 if isinstance(value, int) else math.isfinite(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ModelError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < number(name, value) < 1:
        raise ModelError(f"{name} must be above 0 and below 1, not {value!r}.")
    return float(value)


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number. Floats such as 1e6 are accepted."""
    if number(name, value) != math.floor(float(value)) or value < minimum:
        raise ModelError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def at_most(name: str, value: Any, most: int, minimum: int = 1) -> int:
    """A whole number from `minimum` to `most`."""
    if count(name, value, minimum) > most:
        raise ModelError(f"{name} is {value:,.15g}, and the limit is {most:,}. Use a smaller one.")
    return int(value)


def draws(name: str, value: Any, bytes_each: float = 40) -> int:
    """A count of things that are held in memory together."""
    size = count(name, value)
    require_memory(bytes_each * float(size), f"{name}={size:,.15g}", f"Use a smaller {name}.")
    return size


def discount(gamma: Any) -> float:
    if not 0 <= number("gamma", gamma) < 1:
        raise ModelError(
            f"gamma must be in [0, 1) here, not {gamma!r}, since this method needs discounting. "
            "For gamma=1, a horizon or average=True, use an agent such as PooledEVI."
        )
    return float(gamma)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise unknown(name, value, options)
    return value


def interval(name: str, value: Any) -> tuple[float, float]:
    low, high = finite_array(name, value, (2,))
    if low > high:
        raise ModelError(f"{name} must be (lowest, highest), not {value!r}.")
    return float(low), float(high)


def float_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Floats:
    try:
        if np.iscomplexobj(value):
            raise TypeError("it holds complex numbers")
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a rectangular array of numbers: {error}.") from None
    if shape is not None and array.shape != shape:
        raise ModelError(f"{name} must have shape {shape}, not {array.shape}.")
    return array


def finite_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Floats:
    array = np.array(float_array(name, value, shape), order="C")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ModelError(f"{name}{where} is NaN or infinite; every entry must be finite.")
    return array


def mask(name: str, value: Any, shape: tuple[int, ...]) -> Bools:
    array = value if isinstance(value, np.ndarray) else float_array(name, value)
    if array.shape != shape:
        raise ModelError(f"{name} must be a boolean array of shape {shape}, not {array.shape}.")
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ModelError(f"{name} must hold only True and False (or 1 and 0).")
    return np.array(array, dtype=bool, order="C")


def distribution(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Probabilities along the last axis."""
    array = finite_array(name, value, shape)
    totals = array.sum(axis=-1, keepdims=True)
    if (array < 0).any() or (np.abs(totals - 1) > PROBABILITY_SLACK).any():
        raise ModelError(f"{name} must hold probabilities: none negative, and summing to 1.")
    return np.asarray(array / totals)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse, before allocating, what this machine or container cannot hold."""
    n_bytes = min(n_bytes, 1e300)
    if n_bytes > 2**26 and n_bytes > _memory_limit():
        raise ModelError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB of memory, and there are "
            f"{_memory_limit() / 2**30:,.1f} GiB. {remedy}"
        )


@functools.cache
def _memory_limit() -> int:
    import psutil

    limits = [psutil.virtual_memory().total]
    for cgroup in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", cgroup).read_text()))
    return int(min(limits))
