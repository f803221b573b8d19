"""The numbers that a function reads, as data of its machine code: a new value compiles nothing.

Each captured function has a block of memory, which its code finds by a linker's symbol. Functions
that differ only in their numbers share the code and the block, and take turns to fill it.
"""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from edp_gym.aliases import NDArray
from edp_gym.runtime.compiler.startup import once_started


class Parameter:
    """Stands for a number or an array in the code that Numba reads.

    It has no value, so no pass of the compiler can fold one in unnoticed.

    Attributes:
        kind: the class of the number, or of the array's entries.
        shape: None for a number.
    """

    def __init__(self, symbol: str, offset: int, like: Any, kind: type | None = None) -> None:
        self.symbol, self.offset, self.dtype = symbol, offset, np.asarray(like).dtype
        self.shape = like.shape if isinstance(like, np.ndarray) else None
        self.kind = kind or (type(like) if self.shape is None else self.dtype.type)

    def as_float(self) -> "Parameter":
        return Parameter(self.symbol, self.offset, self.dtype.type(0), float)

    def __repr__(self) -> str:
        return f"{self.symbol}+{self.offset}"

    def __bool__(self, *_: Any) -> NoReturn:
        raise TypeError("a parameter has no value until the code runs")

    __eq__ = __ne__ = __hash__ = __bool__


class _Block:
    def __init__(self, symbol: str, size: int) -> None:
        from llvmlite import binding

        self.memory: NDArray = np.zeros(size // 8 + 1, np.int64)
        self.content, self.users = b"", 0
        binding.add_symbol(symbol, self.memory.ctypes.data)


_blocks: dict[str, _Block] = {}
_free = threading.Condition()


@contextlib.contextmanager
def installed(contents: dict[str, bytes]) -> Iterator[None]:
    """Within this, each symbol has its content. Threads with other values wait their turn."""

    def is_free(symbol: str) -> bool:
        return not _blocks[symbol].users or _blocks[symbol].content == contents[symbol]

    with _free:
        for symbol in contents.keys() - _blocks.keys():
            _blocks[symbol] = _Block(symbol, len(contents[symbol]))
        _free.wait_for(lambda: all(map(is_free, contents)))
        for symbol, content in contents.items():
            if (block := _blocks[symbol]).content is not content and not block.users:
                ctypes.memmove(block.memory.ctypes.data, content, len(content))
                block.content = content
            block.users += 1
    try:
        yield
    finally:
        with _free:
            for symbol in contents:
                _blocks[symbol].users -= 1
            _free.notify_all()


def _forget_other_threads() -> None:
    global _free
    _free = threading.Condition()
    for block in _blocks.values():
        block.users = 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


def _register() -> None:
    """Numba has no hook for a constant of its own types, so its method is wrapped."""
    from numba import from_dtype, types
    from numba.core.base import BaseContext
    from numba.extending import typeof_impl

    @typeof_impl.register(Parameter)  # type: ignore[untyped-decorator]
    def _type_of(value: Parameter, context: Any) -> Any:
        scalar_type = from_dtype(np.dtype(value.kind))
        return (
            scalar_type
            if value.shape is None
            else types.Array(scalar_type, len(value.shape), "C", True)
        )

    usual = BaseContext.get_constant_generic

    def constant(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        loads = isinstance(value, Parameter) and not isinstance(kind, types.Omitted)
        return (_loaded if loads else usual)(context, builder, kind, value)

    BaseContext.get_constant_generic = constant


def _loaded(context: Any, builder: Any, kind: Any, value: Parameter) -> Any:
    """The block is declared constant, so loads from it are hoisted out of loops."""
    from llvmlite import ir
    from numba import from_dtype, types

    if (block := builder.module.globals.get(value.symbol)) is None:
        size = int(value.symbol.rpartition("_")[2])
        block = ir.GlobalVariable(builder.module, ir.ArrayType(ir.IntType(8), size), value.symbol)
        block.global_constant, block.align = True, 8
    stored = from_dtype(value.dtype)
    place = builder.gep(block, [ir.IntType(64)(k) for k in (0, value.offset)], inbounds=True)
    place = builder.bitcast(place, context.get_data_type(stored).as_pointer())
    if value.shape is None:
        return context.cast(builder, builder.load(place), stored, kind)
    array, size = context.make_array(kind)(context, builder), value.dtype.itemsize
    strides = [size * int(np.prod(value.shape[k + 1 :])) for k in range(len(value.shape))]
    shape, strides = (
        [context.get_constant(types.intp, n) for n in sizes] for sizes in (value.shape, strides)
    )
    context.populate_array(
        array, data=place, shape=shape, strides=strides, itemsize=size, meminfo=None
    )
    return array._getvalue()


once_started(_register)
