"""Reads and writes statements of Numba's IR, and links functions that only compiled code calls.

Numba optimises every function and makes machine code of it, and then does both again in each
caller. These are left as LLVM IR until a kernel links them, which saves a third of the compiling.
"""

from collections.abc import Iterator
from typing import Any

from numba.core import codegen, compiler, ir, ir_utils


def definition(code: Any, variable: Any) -> Any:
    return ir_utils.guard(ir_utils.get_definition, code, variable)


def constant(code: Any, variable: Any) -> Any:
    source = definition(code, variable)
    if isinstance(source, ir.Expr) and source.op == "getattr":
        return getattr(constant(code, source.value), source.attr, None)
    return source.value if isinstance(source, ir.Global | ir.FreeVar | ir.Const) else None


def is_expression(value: Any, operation: str) -> bool:
    return isinstance(value, ir.Expr) and value.op == operation


def read_by(statement: Any) -> list[Any]:
    if isinstance(statement, ir.Del):
        return []
    if not isinstance(statement, ir.Assign):
        return list(statement.list_vars())
    value = statement.value
    return [value] if isinstance(value, ir.Var) else list(getattr(value, "list_vars", list)())


def set_to(variable: Any, value: Any) -> Any:
    return ir.Assign(ir.Const(value, variable.loc), variable, variable.loc)


def apply(function: Any, operands: list[Any], place: Any, scope: Any = None) -> Iterator[Any]:
    callee, result = ((scope or operands[0].scope).make_temp(place) for _ in range(2))
    yield ir.Assign(ir.Global("added", function, place), callee, place)
    yield ir.Assign(ir.Expr.call(callee, operands, (), place), result, place)


class _Unregistered:
    """The code generator, less its table of machine code, which this library is not in."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def set_env(self, name: str, environment: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> Any:
        return _Unregistered(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class LinkedCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        if self.state.flags.no_cpython_wrapper:
            self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
