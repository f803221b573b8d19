"""NumPy's common functions for short 1-D arrays, compiled to allocate nothing.

Numba puts every array on the heap, which costs ten times a step's own work. Each function here
first takes `room` for its result. Once they are inlined, LLVM sees each length as a constant,
unrolls the loops, and keeps the entries in registers.
"""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable
from numba.np.numpy_support import as_dtype

from edp_gym.runtime.compiler.intrinsics import alike, allocate, array_of, no_room, stack_room
from edp_gym.runtime.compiler.meanings import compiled
from edp_gym.runtime.compiler.records import typed

# The entries that fit in one room. A longer array gains little from it.
_CAPACITY = 64
_SEQUENCES = types.Array | types.BaseTuple | types.List
NUMBERS = types.Number | types.Boolean


def _reserve(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    with builder.goto_entry_block():
        room = builder.alloca(ir.ArrayType(ir.IntType(64), _CAPACITY))
    return builder.bitcast(room, cgutils.voidptr_t)


for _function in (stack_room, no_room):
    type_callable(_function)(lambda context: lambda: types.voidptr)
lower_builtin(stack_room)(_reserve)
lower_builtin(no_room)(lambda *_: cgutils.voidptr_t(None))


@intrinsic  # type: ignore[untyped-decorator]
def _fits(context: Any, room: Any, length: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        short = builder.icmp_unsigned("<=", arguments[1], arguments[1].type(_CAPACITY))
        return builder.and_(short, cgutils.is_not_null(builder, arguments[0]))

    return types.boolean(room, types.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def _in_room(context: Any, room: Any, length: Any, dtype: Any) -> Any:
    kind = dtype.dtype[::1]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry, array = context.get_data_type(kind.dtype), context.make_array(kind)(context, builder)
        size = context.get_constant(types.intp, context.get_abi_sizeof(entry))
        data = builder.bitcast(arguments[0], entry.as_pointer())
        context.populate_array(
            array, data=data, shape=[arguments[1]], strides=[size], itemsize=size, meminfo=None
        )
        return array._getvalue()

    return kind(room, types.intp, dtype), emit


typed(allocate)(
    lambda room, length, dtype: (
        lambda room, length, dtype: (
            _in_room(room, length, dtype) if _fits(room, length) else np.empty(length, dtype)
        )
    )
)


def is_vector(kind: Any) -> bool:
    """Whether this is the type of a 1-D array, or of a tuple or list of numbers."""
    if isinstance(kind, types.BaseTuple):
        return len(kind) > 0 and all(isinstance(item, NUMBERS) for item in kind)
    flat = isinstance(kind, types.List) or getattr(kind, "ndim", 0) == 1
    return isinstance(kind, _SEQUENCES) and flat and isinstance(kind.dtype, NUMBERS)


def broadcasts(kinds: Any) -> bool:
    """Whether these are numbers and vectors, and at least one a vector."""
    return any(map(is_vector, kinds)) and all(is_vector(k) or isinstance(k, NUMBERS) for k in kinds)


def dtype_of(*kinds: Any) -> Any:
    """That of an array of all the numbers in these."""

    def entries(kind: Any) -> list[Any]:
        if isinstance(kind, types.BaseTuple):
            return [entry for item in kind for entry in entries(item)]
        return [as_dtype(types.unliteral(kind.dtype if isinstance(kind, _SEQUENCES) else kind))]

    return np.result_type(*(entry for kind in kinds for entry in entries(kind))).type


def generated(name: str, parameters: str, lines: list[str], **names: Any) -> Any:
    """Numba cannot loop over operands of different types, so their code is written out."""
    scope = {"__name__": __name__, "allocate": allocate, "alike": alike, "np": np} | names
    exec("\n    ".join([f"def {name}({parameters}):", *lines]), scope)
    return scope[name]


def over_entries(
    parameters: str,
    operands: dict[str, Any],
    entry: str,
    dtype: Any,
    size: str = "",
    first: Sequence[str] = (),
    **names: Any,
) -> Any:
    """A function that broadcasts `operands`, and gives the array of the expression `entry`.

    Args:
        operands: their types, by name. In `entry`, each name in braces stands for one number.
        size: an expression for the result's length, if the operands alone do not set it.
        first: lines to begin with.
    """
    vectors = [name for name, kind in operands.items() if is_vector(kind)]
    lines = [*first, f"count = {size or f'len({vectors[0]})'}"]
    lines += [f"count = len({name}) if count == 1 else count" for name in vectors[1:] if not size]
    lines += [f"if len({name}) != count and len({name}) != 1: raise ValueError" for name in vectors]
    read = {name: name for name in operands}
    for name in vectors:
        items = f"alike({name})" if isinstance(operands[name], types.BaseTuple) else name
        read[name] = f"{items}[k if len({name}) > 1 else 0]"
    lines += [
        "out = allocate(room, count, dtype)",
        f"for k in range(count): out[k] = {entry.format(**read)}",
    ]
    return generated("over_entries", parameters, [*lines, "return out"], dtype=dtype, **names)


def entry_by_entry(kinds: tuple[Any, ...], entry: str, dtype: Any, **names: Any) -> Any:
    operands = dict(zip("abc", kinds, strict=False))
    return over_entries(", ".join(["room", *operands]), operands, entry, dtype, **names)


@compiled
def elementwise(ufunc: Any, kinds: tuple[Any, ...], dtype: Any) -> Any:
    entry = f"ufunc({', '.join(f'{{{name}}}' for name in 'abc'[: len(kinds)])})"
    return entry_by_entry(kinds, entry, dtype, ufunc=ufunc)


@compiled
def in_place(ufunc: Any, kinds: tuple[Any, ...], dtype: Any) -> Any:
    """The result is worked out first, since the operands may overlap."""
    compute = elementwise(ufunc, kinds, dtype)

    def update(a: Any, b: Any) -> Any:
        result = compute(stack_room(), a, b)
        if len(result) != len(a):
            raise ValueError
        for k in range(len(a)):
            a[k] = result[k]
        return a

    return update


@compiled
def converted(kinds: tuple[Any, ...], dtype: Any) -> Any:
    """`copy` and `astype`."""
    operands = {"a": kinds[0]}
    return over_entries(", ".join(["room", *"ab"[: len(kinds)]]), operands, "{a}", dtype)


@compiled
def constant(value: int | None, kinds: tuple[Any, ...], dtype: Any) -> Any:
    """`zeros` and the like. With no `value`, it is the second operand, as in `full`."""
    parameters = ", ".join(["room", *"abc"[: len(kinds)]])
    size = "len(a)" if is_vector(kinds[0]) else "a"
    return over_entries(parameters, {}, "b" if value is None else str(value), dtype, size)


typed(abs)(lambda x: (lambda x: np.abs(x)) if isinstance(x, types.Array) else None)


def _with_a_tuple(function: Any) -> None:
    """NumPy makes an array of a tuple or a list that meets one."""

    @typed(function)
    def choose(a: Any, b: Any) -> Any:
        if not (is_vector(a) and is_vector(b)) or isinstance(a, types.Array) == isinstance(
            b, types.Array
        ):
            return None
        return lambda a, b: function(array_of(no_room(), a), array_of(no_room(), b))


for _name in ("add", "sub", "mul", "truediv", "lt", "le", "gt", "ge", "eq", "ne"):
    _with_a_tuple(getattr(operator, _name))


@typed(array_of)
def _array_of(room: Any, items: Any) -> Any:
    if not is_vector(items):
        return lambda room, items: np.array(items)
    return over_entries("room, items", {"items": items}, "{items}", dtype_of(items))
