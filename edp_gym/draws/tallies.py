"""Merges the equal options of `rng.choice`, so that resampling a long history has few outcomes.

A tally lies in a pool of floats: a checksum of the options, the number of distinct ones, and then
the first index and the total weight of each. The next choice on a path has its tally right after,
so one whose checksum is still there is whole, and need not be made again.
"""

from typing import Any

import numpy as np

from edp_gym.aliases import Floats
from edp_gym.compiler.libraries import overloaded
from edp_gym.compiler.records import shared, typed
from edp_gym.draws.methods import option_at

POOL_SIZE = 2**19
# Up to so many options, without weights and with them, are taken as they are.
FEW_OPTIONS, FEW_WEIGHTED = 16, 256
_MIXER, _LOW_BITS = 0x1E3779B97F4A7C15, 2**63 - 1


@shared
def tally(pool: Floats, at: int, options: Any, weights: Any) -> int:
    """Make the tally at this place in the pool, and return the number of distinct options."""
    checksum = -1.0 - ((bits(options) ^ (bits(weights) >> 1)) & (2**52 - 1))
    if pool[at] != checksum:
        size = 64
        while size < 2 * len(options):
            size *= 2
        keys, places, count = np.zeros(size, np.int64), np.zeros(size, np.int64), 0
        for k in range(len(options)):
            key = bits(option_at(options, k))
            slot = (_mixed(0, key) >> 20) & (size - 1)
            while places[slot] and keys[slot] != key:
                slot = (slot + 1) & (size - 1)
            if not places[slot]:
                count += 1
                keys[slot], places[slot] = key, at + 2 * count
                pool[at + 2 * count], pool[at + 2 * count + 1] = k, 0
            pool[places[slot] + 1] += _weight(weights, k)
        pool[at], pool[at + 1] = checksum, count
    return int(pool[at + 1])


@shared
def _mixed(state: int, word: int) -> int:
    x = ((state ^ word ^ (word >> 32)) * _MIXER + 1) & _LOW_BITS
    return x ^ (x >> 29)


@overloaded
def _weight(weights: Any, k: int) -> float:
    return 1.0 if weights is None else float(weights[k])


typed(_weight)(
    lambda weights, k: (
        (lambda weights, k: 1.0) if str(weights) == "none" else (lambda weights, k: weights[k])
    )
)


@overloaded
def bits(value: Any) -> int:
    """An integer that is equal for equal values, and all but surely differs for others."""
    array = np.asarray(value)
    return hash((array.shape, repr(array.tolist()) if array.dtype == object else array.tobytes()))


@typed(bits)
def _bits_compiled(value: Any) -> Any:
    from numba import types

    from edp_gym.compiler import labels

    def of_items(value: Any) -> int:
        state = len(value)
        for k in range(len(value)):
            state = _mixed(state, bits(option_at(value, k)))
        return state

    if isinstance(value, types.Float):
        return lambda value: np.float64(value).view(np.int64)
    if isinstance(value, labels.LabelType):
        return lambda value: labels.word_of(value)
    if isinstance(value, types.Integer | types.Boolean):
        return lambda value: np.int64(value)
    return (lambda value: 0) if value == types.none else of_items
