"""Makes copies of captured values that Numba can read, or that the interpreter can run.

Compiled, a list becomes a tuple, and an object or a dict becomes a module, since Numba takes a
module's attributes for constants.
"""

import contextlib
import inspect
import itertools
import operator
import types
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from edp_gym.runtime.compiler import startup
from edp_gym.runtime.compiler.intrinsics import ConstantDict
from edp_gym.runtime.compiler.parameters import Parameter
from edp_gym.runtime.compiler.records import linked, typed


class Part(NamedTuple):
    """A captured value: its description, how to copy it, and any reason it cannot be compiled."""

    text: str
    make: Callable[["Builder"], Any]
    obstacle: str | None = None

    @classmethod
    def constant(cls, value: Any, text: str) -> "Part":
        return cls(text, lambda _: value)

    @classmethod
    def parameter(cls, value: Any, offset: int) -> "Part":
        text = f"{type(value).__name__}:{np.asarray(value).dtype}{np.shape(value)}@{offset}"
        return cls(text, lambda to: Parameter(to.symbol, offset, value) if to.symbol else value)

    @classmethod
    def unsupported(cls, reason: str, text: str = "?") -> "Part":
        return cls(text, lambda _: None, reason)


class Builder:
    """Copies each part once.

    Machine code from the cache is linked by name, so every copy has the `fingerprint` in its name.
    With a `symbol`, numbers become parameters in its block, and otherwise they are baked in.
    """

    def __init__(self, fingerprint: str, compiled: bool, symbol: str = "") -> None:
        self.fingerprint, self.compiled, self.symbol = fingerprint, compiled, symbol
        self.copies: dict[Any, Any] = {}

    def build(self, part: Part) -> Any:
        if part.make not in self.copies:
            self.copies[part.make] = part.make(self)
        return self.copies[part.make]

    def new_module(self) -> types.ModuleType:
        return types.ModuleType(f"captured_{self.fingerprint}_{len(self.copies)}")


def first_obstacle(parts: Iterable[Part]) -> str | None:
    return next((part.obstacle for part in parts if part.obstacle), None)


def sequence(value: Any, items: list[Part]) -> Part:
    """A captured sequence. A list's numbers get one type, so that Numba can index its tuple."""

    def make(to: Builder) -> Any:
        copies = [to.build(item) for item in items]
        if hasattr(value, "_fields"):
            return type(value)(*copies)
        if not to.compiled:
            return value if isinstance(value, range) else type(value)(copies)
        return tuple(copies) if isinstance(value, tuple) else _homogeneous(tuple(copies))

    text = (
        f"{type(value).__name__}{getattr(value, '_fields', '')}({','.join(i.text for i in items)})"
    )
    return Part(text, make, first_obstacle(items))


def _homogeneous(items: tuple[Any, ...]) -> tuple[Any, ...]:
    def leaves(item: Any) -> list[Any]:
        return [leaf for part in item for leaf in leaves(part)] if type(item) is tuple else [item]

    def floats(item: Any) -> Any:
        if isinstance(item, Parameter):
            return item.as_float()
        return tuple(map(floats, item)) if type(item) is tuple else float(item)

    kinds = {leaf.kind if isinstance(leaf, Parameter) else type(leaf) for leaf in leaves(items)}
    return floats(items) if kinds == {int, float} else items


def namespace(value: Any, text: str, attributes: dict[str, Part]) -> Part:
    """A captured object or module, less what cannot be compiled. Numba reports any use of that."""

    def make(to: Builder) -> Any:
        if not to.compiled and not isinstance(value, types.ModuleType):
            return value
        module = to.copies[make] = to.new_module()
        if not to.compiled:
            vars(module).update(vars(value))
        vars(module).update({k: to.build(p) for k, p in attributes.items() if not p.obstacle})
        return module

    return Part(text, make)


def mapping(value: dict[Any, Any], keys: Part, items: Part, each: list[Part]) -> Part:
    def make(to: Builder) -> Any:
        if not to.compiled:
            return value
        module: Any = to.new_module()
        usable = {key: part for key, part in zip(value, each, strict=True) if not part.obstacle}
        module.by_key = {key: to.build(part) for key, part in usable.items()}
        module.in_order = None if items.obstacle else (to.build(keys), to.build(items))
        return module

    return Part(f"dict({keys.text}:{items.text})", make, keys.obstacle)


@typed(operator.getitem, prefer_literal=True)
def _look_up(table: Any, key: Any) -> Any:
    module: Any = getattr(table, "pymod", None)
    if not hasattr(module, "by_key"):
        return None
    if hasattr(key, "literal_value") and key.literal_value in module.by_key:
        item = module.by_key[key.literal_value]
        return lambda table, key: item
    if not module.in_order:
        return None
    whole = _as_value(module)
    return lambda table, key: whole[key]


def _as_value(item: Any) -> Any:
    """Every module has a type of its own, so dicts that a variable picks from must be values."""
    if not getattr(item, "in_order", None):
        return item
    keys, items = item.in_order
    return ConstantDict(keys, tuple(map(_as_value, items)))


def as_plain_function(
    bound: Any, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> types.FunctionType:
    """A bound method or a partial, as a function that reads what was bound from its globals."""
    free = [p for name, p in inspect.signature(bound).parameters.items() if name not in keywords]
    if any(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in free):
        raise TypeError
    name = getattr(function, "__name__", "")
    name = name if name.isidentifier() else "function"
    scope = {f"_{name}": function} | {f"_{k}": value for k, value in enumerate(arguments)}
    scope |= {f"_key_{key}": value for key, value in keywords.items()}
    scope |= {f"_or_{p.name}": p.default for p in free if p.default is not p.empty}
    taken = [p.name if p.default is p.empty else f"{p.name}=_or_{p.name}" for p in free]
    passed = [f"_{k}" for k in range(len(arguments))]
    passed += [f"{p.name}={p.name}" if p.kind is p.KEYWORD_ONLY else p.name for p in free]
    passed += [f"{key}=_key_{key}" for key in keywords]
    plain: types.FunctionType = eval(
        f"lambda {', '.join(taken)}: _{name}({', '.join(passed)})", scope
    )
    return plain


def declarations_of(jitted: Any) -> dict[str, Any]:
    """What the user told `numba.njit` that changes the function's results."""
    declared = {"locals": jitted.locals, "error_model": jitted.targetoptions.get("error_model")}
    declared["signatures"] = [] if jitted._can_compile else jitted.nopython_signatures
    return {name: value for name, value in declared.items() if value}


class Recipe(NamedTuple):
    """A function, with the captured variables and defaults that its copy will have."""

    function: types.FunctionType
    code: types.CodeType  # as Numba can read it
    text: str
    variables: dict[str, Part]
    defaults: dict[str, Part]
    declared: dict[str, Any]
    ours: bool

    def build(self, to: Builder) -> Any:
        copy = self._copy(to)
        if not to.compiled and not self.declared:
            return copy
        import numba

        from edp_gym.runtime.compiler.guards import GuardedCompiler

        startup.start()
        options = {"forceinline": True, **self.declared} if self.declared else linked()
        signatures: Any = options.pop("signatures", [])
        if not self.ours:  # where Python would raise an error, so must this
            options |= {"boundscheck": True, "pipeline_class": GuardedCompiler}
        vars(copy)["keeps_numbas_meaning"] = self.ours or bool(self.declared)
        compiled = numba.njit(**options)(copy)
        for signature in signatures:
            compiled.compile(signature)
            with contextlib.suppress(numba.core.errors.NumbaError):  # since `w` is read-only
                compiled.compile(signature.replace(args=tuple(map(_read_only, signature.args))))
        if signatures:
            compiled.disable_compile()
        return compiled

    def _copy(self, to: Builder) -> types.FunctionType:
        if self.declared and not to.compiled:  # so all that it calls must be compiled too
            to = Builder(to.fingerprint, compiled=True)
        code = self.code if to.compiled else self.function.__code__
        values = {name: to.build(part) for name, part in self.variables.items()}
        scope = {name: value for name, value in values.items() if name not in code.co_freevars}
        scope |= {"__name__": __name__, "__builtins__": __builtins__}
        closure = tuple(types.CellType(values.get(name)) for name in code.co_freevars)
        # Numba takes no keyword-only arguments, so they become ordinary ones.
        count = code.co_argcount + code.co_kwonlyargcount
        code = code.replace(co_argcount=count, co_kwonlyargcount=0)
        optional = itertools.dropwhile(lambda k: k not in self.defaults, code.co_varnames[:count])
        defaults = tuple(
            to.build(self.defaults[k]) if k in self.defaults else None for k in optional
        )
        copy = types.FunctionType(code, scope, code.co_name, defaults, closure)
        copy.__qualname__ = f"{code.co_name}_{self.text[:8]}_{to.fingerprint}"
        return copy


def _read_only(kind: Any) -> Any:
    return kind.copy(readonly=True) if hasattr(kind, "layout") else kind
