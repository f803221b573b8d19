"""Finds a state's index from its code, in compiled code, and lets the list of states grow."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Ints, NDArray
from edp_gym.runtime.compiler.intrinsics import natural

# Every code is its own index; or it has a slot of its own; or it has one by hashing.
WHOLE, DIRECT, HASHED = range(3)
_MOST_SLOTS = 2**26


class Lookup(NamedTuple):
    """A table from state codes to indices.

    `codes` are by index, and `used[0]` of them are in use. A slot has an index + 1, or 0.
    `last` is empty, or marks the states that are met only at the horizon, and take no step.
    """

    codes: Ints
    slots: NDArray
    used: Ints
    mode: int
    last: Bools = np.zeros(0, bool)


def whole(size: int) -> Lookup:
    return Lookup(np.zeros(0, np.int64), np.zeros(0, np.int32), np.array([size]), WHOLE)


def subset(codes: Ints, size: float, room: int = 0) -> Lookup:
    """A lookup of these among `size` possible codes, with room for more."""
    padded, count = np.append(codes, np.zeros(room, np.int64)), np.array([len(codes)])
    if size <= min(_MOST_SLOTS, max(2**22, 1000 * len(padded))):
        slots = np.zeros(int(size), np.int32)
        slots[codes] = np.arange(1, len(codes) + 1)
        return Lookup(padded, slots, count, DIRECT)
    slots = np.zeros(2 ** int(2 * len(padded)).bit_length(), np.int32)
    left, places = np.arange(1, len(codes) + 1), _first_slot(codes, len(slots) - 1)
    while len(left):
        free = slots[places] == 0
        slots[places[free]] = left[free]
        lost = slots[places] != left
        left, places = left[lost], (places[lost] + 1) % len(slots)
    return Lookup(padded, slots, count, HASHED)


def codes_of(known: Lookup) -> Ints:
    return np.arange(known.used[0]) if known.mode == WHOLE else known.codes[: known.used[0]]


def indices(known: Lookup, codes: Ints) -> NDArray:
    """The index of each code, or −1 if it has none. The known ones must be sorted."""
    if known.mode != HASHED:
        return codes if known.mode == WHOLE else known.slots[codes] - 1
    places = np.minimum(codes_of(known).searchsorted(codes), known.used[0] - 1)
    return np.where(known.codes[places] == codes, places, -1)


def _first_slot(code: Any, mask: int) -> Any:
    return (((code ^ (code >> 31)) * 0x1E3779B97F4A7C15) >> 31) & mask


def slot_of(codes: Ints, slots: NDArray, code: int) -> int:
    """The slot that has this code, or else the empty one where it belongs."""
    mask = len(slots) - 1
    slot: int = _first_slot(code, mask)
    while slots[natural(slot)] and codes[natural(slots[natural(slot)] - 1)] != code:
        slot = (slot + 1) & mask
    return slot
