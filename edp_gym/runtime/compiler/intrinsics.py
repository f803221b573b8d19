"""Compiler intrinsics with their Python fallbacks. `startup` lists their compiled forms."""

import hashlib
from typing import Any

import numpy as np

from edp_gym.aliases import Floats, NDArray
from edp_gym.runtime.compiler.libraries import overloaded


class Label(str):
    """A string that compiled code holds as an integer, and can only compare."""

    __slots__ = ()

    @property
    def word(self) -> int:
        """That integer, which is 63 bits of a hash."""
        return int.from_bytes(hashlib.sha256(self.encode()).digest()[:8]) >> 1


class ConstantDict:
    """A dict whose keys are known when it is compiled. `items` are in their order."""

    def __init__(self, keys: tuple[Any, ...], items: tuple[Any, ...] = ()) -> None:
        self.keys, self.items = keys, items


@overloaded
def stack_room() -> Any:
    """Room for one small array in the caller's stack frame. It must not outlive that."""


@overloaded
def no_room() -> Any:
    """What stands for `stack_room` where an array must be on the heap."""


@overloaded
def allocate(room: Any, length: int, dtype: Any) -> NDArray:
    """An empty array, which is in `room` if it fits."""
    return np.empty(length, dtype)


@overloaded
def array_of(room: Any, items: Any) -> NDArray:
    return np.array(items)


@overloaded
def borrow(array: NDArray) -> NDArray:
    """A read-only view. Compiled, it has no reference count, which threads would contend for."""
    view = array.view()
    view.flags.writeable = False
    return view


@overloaded
def unowned(array: NDArray) -> Any:
    """A writable view with no reference count, for single entries, which Python reads faster."""
    return array.data


@overloaded
def natural(number: Any) -> int:
    """An integer known to be at least 0, which makes indexing, // and % cheaper."""
    return int(number)


@overloaded
def on_stack(size: int) -> Floats:
    """A small array of constant size, which the compiler can keep in registers."""
    return np.empty(size)


@overloaded
def multiply_add(a: float, b: float, c: float) -> float:
    """a·b + c, as one instruction. Numba's `fastmath` would rewrite the user's arithmetic too."""
    return a * b + c


@overloaded
def within(x: float, low: float, high: float) -> bool:
    """low ≤ x ≤ high, in one comparison of integers. `low` is not 0, and high − low is finite."""
    return low <= float(x) <= high


@overloaded
def present(value: Any) -> Any:
    """Unwrap an optional value. Compiled, None is an error."""
    return value


@overloaded
def named(kind: Any, items: tuple[Any, ...]) -> Any:
    """A named tuple of this class."""
    return tuple.__new__(kind, items)


@overloaded
def alike(items: Any) -> Any:
    """Cast a tuple's numbers to one type when compiled, so that a variable can index them."""
    return items
