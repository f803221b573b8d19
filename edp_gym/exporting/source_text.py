"""Copies our own functions and classes into a module's text, with the objects made from them.

So an exported network runs the very code that `predict` does.
"""

import ast
import base64
import dataclasses
import inspect
import io
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from edp_gym.aliases import NDArray


class _Untyped(ast.NodeTransformer):
    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        return self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and ast.Assign([node.target], node.value, lineno=0)


def definition(source: Any, methods: Sequence[str] = ()) -> str:
    """A function or class, after the numbers that it reads. A class becomes a plain namespace.

    Args:
        methods: those to keep, if not all.
    """
    [node] = _Untyped().visit(ast.parse(inspect.getsource(source))).body
    node.decorator_list = []
    if isinstance(node, ast.ClassDef):
        node.bases = [ast.Name("SimpleNamespace")]
        summary = ast.Expr(ast.Constant(source.__doc__.partition("\n")[0]))
        functions = [part for part in node.body if isinstance(part, ast.FunctionDef)]
        node.body = [summary, *(own for own in functions if not methods or own.name in methods)]
    scope = vars(sys.modules[source.__module__])
    names = sorted({part.id for part in ast.walk(node) if isinstance(part, ast.Name)})
    numbers = [
        f"{name} = {scope[name]!r}" for name in names if type(scope.get(name)) in (int, float)
    ]
    return "\n".join([*numbers, ast.unparse(node)])


class Literals:
    """Writes objects as expressions. Their arrays go into one archive, which `arrays` unpacks."""

    def __init__(self) -> None:
        self._arrays: list[NDArray] = []
        self.classes: dict[type, None] = {}

    def __call__(self, value: Any) -> str:
        if isinstance(value, np.ndarray):
            self._arrays.append(value)
            return f"_ARRAYS['arr_{len(self._arrays) - 1}']"
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            self.classes[type(value)] = None
            fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
            return (
                f"{type(value).__name__}({', '.join(f'{k}={self(v)}' for k, v in fields.items())})"
            )
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self, value))}]"
        return repr(value.item() if isinstance(value, np.generic) else value)

    def arrays(self) -> str:
        np.savez_compressed(archive := io.BytesIO(), *self._arrays)
        text = base64.encodebytes(archive.getvalue()).decode()
        return f'_ARRAYS = np.load(io.BytesIO(base64.b64decode("""\n{text}""")))'
