"""Rewrites generator expressions and starred assignments, which Numba does not support.

The rewrite is on the AST. The source is used only if it compiles to the function's present code.
"""

import ast
import contextlib
import copy
import dis
import functools
import inspect
import linecache
import types
import warnings
from collections.abc import Iterator
from typing import Any

from edp_gym.runtime.compiler import bytecode

# What stands before a reduction's loops, inside them, and after them.
_LOOPS = {
    "sum": ("_total = 0", "_total = _total + ITEM", "return _total"),
    "any": ("_found = False", "if ITEM: return True", "return _found"),
    "all": ("_found = True", "if not ITEM: return False", "return _found"),
}


@functools.lru_cache(2048)
def _needs_rewriting(code: types.CodeType) -> bool:
    return any(
        (inner is not code and inner.co_flags & inspect.CO_GENERATOR)
        or any(step.opname == "UNPACK_EX" for step in dis.get_instructions(inner))
        for inner in _within(code)
    )


def compilable(code: types.CodeType) -> types.CodeType:
    """Equivalent code that Numba can read, with the same line numbers."""
    if not _needs_rewriting(code):
        return code
    linecache.checkcache(code.co_filename)
    return _rewritten(code, code.co_filename, "".join(linecache.getlines(code.co_filename)))


@functools.lru_cache(256)
def _rewritten(code: types.CodeType, file: str, text: str) -> types.CodeType:
    def versions(tree: ast.Module) -> list[types.CodeType]:
        whole = compile(ast.fix_missing_locations(tree), file, "exec", dont_inherit=True)
        return [c for c in _within(whole) if (c.co_name, c.co_firstlineno) == place]

    place = code.co_name, code.co_firstlineno
    with contextlib.suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        module = ast.parse(text)
        statements = [s for s in module.body if (s.end_lineno or 0) >= code.co_firstlineno][:1]
        for tree in (
            module,
            ast.Module(statements, []),
        ):  # a notebook compiles each statement alone
            texts = [bytecode.reads(version).text for version in versions(tree)]
            if (wanted := bytecode.reads(code).text) in texts:
                new = versions(_Rewriter().visit(copy.deepcopy(tree)))
                if len(new) == len(texts):
                    return new[texts.index(wanted)]
    return code


def _within(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _within(constant)


def _parsed(text: str, at: ast.AST, **parts: ast.expr) -> list[Any]:
    """Statements on the line of `at`, with `parts` in place of their names."""

    class Filler(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return parts.get(node.id, node)

    tree = ast.parse(text)
    for node in ast.walk(tree):
        ast.copy_location(node, at)
    return list(Filler().visit(tree).body)


class _Rewriter(ast.NodeTransformer):
    """Turns each reduction into a small function, defined just before the statement using it."""

    def __init__(self) -> None:
        self._hoisted: list[ast.stmt] | None = None  # None where no statement can be placed
        self._count = 0

    def visit(self, node: Any) -> Any:
        scoped = isinstance(node, ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp)
        if not scoped and not isinstance(node, ast.stmt):
            return super().visit(node)
        outer, self._hoisted = self._hoisted, None if scoped else []
        new = super().visit(node)
        before, self._hoisted = self._hoisted or [], outer
        return new if scoped else before + (new if isinstance(new, list) else [new])

    def visit_GeneratorExp(self, node: ast.GeneratorExp) -> Any:
        return self.visit(ast.copy_location(ast.ListComp(node.elt, node.generators), node))

    def visit_Call(self, node: ast.Call) -> Any:
        name, arguments = getattr(node.func, "id", ""), [*node.args, *node.keywords]
        loop = arguments[0] if len(arguments) == 1 else None
        if name not in _LOOPS or not isinstance(loop, ast.GeneratorExp) or self._hoisted is None:
            return self.generic_visit(node)
        first, each, last = _LOOPS[name]
        body = _parsed(each, node, ITEM=loop.elt)
        for part in reversed(loop.generators):
            for test in reversed(part.ifs):
                body = [ast.copy_location(ast.If(test, body, []), node)]
            body = [ast.copy_location(ast.For(part.target, part.iter, body, [], None), node)]
        self._count += 1
        function, call = _parsed(f"def _loop{self._count}(): ...\n_loop{self._count}()", node)
        function.body = _parsed(first, node) + body + _parsed(last, node)
        self._hoisted += self.visit(function)
        return call.value

    def visit_Assign(self, node: ast.Assign) -> Any:
        self.generic_visit(node)
        targets = getattr(node.targets[0], "elts", []) if len(node.targets) == 1 else []
        stars = [k for k, target in enumerate(targets) if isinstance(target, ast.Starred)]
        if not stars:
            return node
        self._count += 1
        whole, after = f"_whole{self._count}", len(targets) - stars[0] - 1
        lines = _parsed(f"{whole} = VALUE", node, VALUE=node.value)
        for k, target in enumerate(targets):
            where = k if k < stars[0] else k - len(targets)
            index = f"{k}:{-after or ''}" if k == stars[0] else where
            target = target.value if k == stars[0] else target
            lines += _parsed(f"TARGET = {whole}[{index}]", node, TARGET=target)
        return lines
