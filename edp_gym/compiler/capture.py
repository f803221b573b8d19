"""Captures a function with all that it calls and reads, as of now, and gives that a fingerprint.

Numba bakes in the values that a function reads, and its own cache does not notice when they change.
What it compiles here can reach nothing but captured copies, so equal fingerprints mean equal code.
"""

import dis
import enum
import functools
import hashlib
import inspect
import numbers
import re
import sys
import types
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from edp_gym.compiler import bytecode, frames, libraries, rebuilding, source
from edp_gym.compiler.bytecode import AttributePath
from edp_gym.compiler.intrinsics import Label
from edp_gym.compiler.rebuilding import Builder, Part

# Numba's limit on a tuple, and a cap on the objects visited, which bounds the time to capture.
_MAX_TUPLE_LENGTH, _MAX_PARTS = 1000, 20_000
# The envs and the planner write steps, as users do.
_OUR_KERNELS = re.compile(r"edp_gym\.(?!envs|inventory)")


class NotCompilableError(Exception):
    """The function reads something that cannot be baked into compiled code."""


class Capture:
    """A snapshot of a function and all that it reads. Callers of this object get that version.

    Attributes:
        fingerprint: a hash of its code and the values that it reads, as far as they can be read.
        obstacle: the reason that it cannot be compiled, if one is already known.
        seeds: whether it seems to seed a generator itself.
        randomness: the name by which it reaches random numbers that nobody seeds, if it does.
        python: the same function for the interpreter, without the user's own `numba.njit`s, which
            may hold stale values.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        walk = _Walk(frozenset())
        part = walk.visit(function)
        while walk.guessed and not walk.mentioned <= walk.names:
            walk = _Walk(walk.names | walk.mentioned)
            part = walk.visit(function)
        self._part, self.obstacle = part, part.obstacle
        self.fingerprint = _digest("|".join([part.text, *walk.objects]))
        if walk.random and not self.obstacle:
            self.obstacle = f"it draws from {walk.random[0]}"
        self.seeds = "seed" in walk.mentioned
        self.randomness = walk.random[0] if walk.random and not self.seeds else None
        self.python = function
        if walk.met_jitted and not self.obstacle:
            self.python = Builder(self.fingerprint, compiled=False).build(part)

    @functools.cached_property
    def compiled(self) -> Any:
        """A Numba function for compiled code to call. `fuse` makes one that Python can."""
        if self.obstacle:
            raise NotCompilableError(self.obstacle)
        return Builder(self.fingerprint, compiled=True).build(self._part)

    def __call__(self, *arguments: Any) -> Any:
        return self.python(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Capture, (self.python,)


class Finished(Capture):
    """A capture of ``finish(function(...))``, where each `return` may have a type of its own."""

    def __init__(self, function: Callable[..., Any], finish: Callable[[Any], Any]) -> None:
        super().__init__(function)
        self._finish = Capture(finish)
        self.fingerprint = _digest(self.fingerprint + self._finish.fingerprint)

    def finished_by(self, finish: Callable[[Any], Any]) -> "Finished":
        """The same snapshot of the function, with another `finish`."""
        other = object.__new__(Finished)
        vars(other).update({name: part for name, part in vars(self).items() if name != "compiled"})
        other._finish = Capture(finish)
        other.fingerprint = _digest(self.fingerprint + other._finish.fingerprint)
        return other

    @functools.cached_property
    def compiled(self) -> Any:
        from edp_gym.compiler.idioms import finishing

        return finishing(super().compiled, self._finish.compiled)


class _Walk:
    """One traversal of the objects that a function can reach.

    An object can be passed anywhere, so the attributes captured from it are those among `names`.
    If it has `guessed` so, it must be repeated until the code has `mentioned` no further names.
    """

    def __init__(self, names: frozenset[str]) -> None:
        self.names, self.mentioned = names, set[str]()
        self.random: list[str] = []
        self.objects: list[str] = []
        self._escaped: set[int] = set()
        self.guessed = self.met_jitted = False
        self._seen: dict[int, tuple[Any, Part]] = {}

    def visit(self, value: Any, name: str = "", paths: Collection[AttributePath] = ((),)) -> Part:
        """`name` is what the code calls the value, and `paths` the attributes taken from it."""
        if isinstance(value, Capture):
            return Part(
                value.fingerprint,
                lambda to: value.compiled if to.compiled else value,
                value.obstacle,
            )
        if isinstance(value, enum.Enum):
            return Part.constant(value, repr(value))
        if isinstance(value, str):
            return Part(f"str:{value!r}", lambda to: Label(value) if to.compiled else value)
        if value is None or isinstance(value, numbers.Number | bytes | np.generic | np.dtype):
            return Part.constant(value, f"{type(value).__name__}:{value!r}")
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            copy = np.array(value, order="C")
            return Part.constant(copy, f"{copy.dtype}{copy.shape}{_digest(copy.tobytes())}")
        if isinstance(value, types.ModuleType):
            return self._module(value, name, paths)
        unseeded = (bytecode.BARE_CALL,) in paths and libraries.makes_generator(value)
        if unseeded or libraries.draws(value):
            self.random.append(name)
        if libraries.is_library_callable(value):
            return Part.constant(value, f"{getattr(value, '__module__', '')}.{value.__name__}")
        if isinstance(value, type) and issubclass(value, Exception | tuple | enum.Enum):
            members = list(value) if issubclass(value, enum.Enum) else getattr(value, "_fields", ())
            defaults = getattr(value, "_field_defaults", None)
            return Part.constant(
                value, f"{value.__module__}.{value.__qualname__}{members}{defaults}"
            )
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if len(self._seen) > _MAX_PARTS:
            return Part.unsupported(f"{name!r} leads to too many objects")
        self._seen[id(value)] = value, Part.unsupported(f"{name or 'it'!r} is recursive")
        part = self._composite(value, name)
        self._seen[id(value)] = value, part
        return part

    def _composite(self, value: Any, name: str) -> Part:
        if libraries.is_jitted(value):
            self.met_jitted = True
            return self._function(value.py_func, rebuilding.declarations_of(value))
        if isinstance(value, types.FunctionType):
            return self._function(value, {})
        if isinstance(value, types.MethodType | functools.partial):
            return self._bound(value, name)
        if isinstance(value, tuple | list | range | set | frozenset):
            return self._sequence(value, name)
        if type(value) is dict:
            keys, items = (
                self._sequence(part, name) for part in (tuple(value), list(value.values()))
            )
            each = [self.visit(item, name) for item in list(value.values())[:_MAX_TUPLE_LENGTH]]
            return rebuilding.mapping(value, keys, items, each)
        if frames.is_frame_or_series(value):
            return frames.captured(value, lambda part: self.visit(part, name))
        kind = value if isinstance(value, type) else type(value)
        if not libraries.is_users_class(kind):
            return Part.unsupported(f"{name or 'it'!r} is a {kind.__name__}")
        part = self._object(value, name)
        if not callable(value) or kind is value:
            return part
        called = self.visit(value.__call__, name)
        return Part.unsupported(
            f"{name or 'it'!r} is a {kind.__name__}. Pass a method of it", called.text
        )

    def _sequence(self, value: Any, name: str) -> Part:
        if len(value) > _MAX_TUPLE_LENGTH:
            text = _digest(repr(value))
            return Part.unsupported(
                f"{name!r} is too long for a tuple. Make it a NumPy array", text
            )
        # A loop over a set must keep its order, unless that differs between processes.
        unordered = isinstance(value, set | frozenset) and re.search("['<]", repr(value))
        items = sorted(value, key=repr) if unordered else value
        return rebuilding.sequence(value, [self.visit(item, name) for item in items])

    def _bound(self, value: Any, name: str) -> Part:
        if isinstance(value, functools.partial):
            function, arguments, keywords = value.func, value.args, value.keywords
        else:
            function, arguments, keywords = value.__func__, (value.__self__,), {}
        try:
            plain = rebuilding.as_plain_function(value, function, arguments, keywords)
        except (TypeError, ValueError):
            return Part.unsupported(f"{name or 'it'!r} has no plain list of arguments")
        return self._function(plain, {})

    def _object(self, value: Any, name: str) -> Part:
        """Capture an object. Its part is registered first, since its methods refer back to it."""
        self.guessed, attributes = True, dict[str, Part]()
        part = rebuilding.namespace(value, f"object {len(self._seen)}", attributes)
        self._seen[id(value)] = value, part
        for attribute in sorted(self.names):
            try:
                getter = inspect.getattr_static(value, attribute, None)
                if isinstance(getter, property):
                    self.visit(getter.fget)  # for any randomness in it
                found = getattr(value, attribute)
            except Exception:
                continue
            attributes[attribute] = self.visit(found, f"{name}.{attribute}")
        self.objects.append(_text(attributes))
        return part

    def _module(
        self, module: types.ModuleType, name: str, paths: Collection[AttributePath]
    ) -> Part:
        """Capture a module. One that escapes, as by ``p = params``, is read like an object."""
        wanted = _by_first(paths)
        if () in paths and id(module) not in self._escaped:
            self._escaped.add(id(module))
            self.guessed = True
            wanted = _by_first((attribute,) for attribute in self.names) | wanted
        attributes = {
            attribute: self.visit(getattr(module, attribute), f"{name}.{attribute}", rest)
            for attribute, rest in sorted(wanted.items())
            if (attribute in vars(module) if rest == {()} else hasattr(module, attribute))
        }
        if libraries.is_library_module(module):
            return Part.constant(module, f"{module.__name__}({_text(attributes)})")
        read = (attributes[key] for key in _by_first(paths) if key in attributes)
        part = rebuilding.namespace(module, _text(attributes), attributes)
        return part._replace(obstacle=rebuilding.first_obstacle(read))

    def _function(self, function: types.FunctionType, declared: dict[str, Any]) -> Part:
        code = source.compilable(function.__code__)
        found = bytecode.reads(code)
        self.mentioned |= found.names
        scope = function.__globals__ | _closure(function)
        variables = {
            name: self.visit(scope[name], name, paths)
            for name, paths in sorted(_by_first(found.paths).items())
            if name in scope
        }
        for name in sorted(found.imports):
            self._imported(name, found.names)
        if "rvs" in found.names and "random_state" not in found.names:
            self.random.append("SciPy's rvs")
        defaults = {name: self.visit(value, name) for name, value in _defaults(function).items()}
        ours = bool(_OUR_KERNELS.match(str(function.__globals__.get("__name__"))))
        text = _digest(f"{ours}|{found.text}|{_text(variables)}|{_text(defaults)}|{declared}")
        obstacle = rebuilding.first_obstacle([*variables.values(), *defaults.values()])
        if obstacle and not ours and not obstacle.endswith(")"):
            obstacle += f" ({_location(function, obstacle)})"
        if found.catches:
            obstacle = f"it uses try or with. Test with if instead ({_location(function, '')})"
        recipe = rebuilding.Recipe(function, code, text, variables, defaults, declared, ours)
        return Part(text, lambda to: recipe.build(to), obstacle)

    def _imported(self, name: str, names: frozenset[str]) -> None:
        """Scan an imported module for randomness and changes. Numba compiles no import."""
        self.objects.append(
            "".join(
                self.visit(module, module_name, [(), *((word,) for word in names)]).text
                for module_name in (name, name.partition(".")[0])
                if (module := sys.modules.get(module_name))
            )
        )


def _by_first(paths: Iterable[AttributePath]) -> dict[str, set[AttributePath]]:
    groups: dict[str, set[AttributePath]] = {}
    for path in paths:
        if path:
            groups.setdefault(path[0], set()).add(path[1:])
    return groups


def _closure(function: types.FunctionType) -> dict[str, Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    return {name: cell.cell_contents for name, cell in cells.items() if _is_filled(cell)}


def _is_filled(cell: types.CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018 (an empty cell raises)
    except ValueError:
        return False
    return True


def _defaults(function: types.FunctionType) -> dict[str, Any]:
    code, positional = function.__code__, function.__defaults__ or ()
    names = code.co_varnames[code.co_argcount - len(positional) : code.co_argcount]
    return dict(zip(names, positional, strict=True)) | (function.__kwdefaults__ or {})


def _location(function: types.FunctionType, reason: str) -> str:
    """The file and first line that read the variable which the reason names."""
    code, variable = function.__code__, re.match(r"'?(\w*)", reason)
    steps = (s for s in dis.get_instructions(code) if variable and s.argval == variable[1])
    line = next((s.positions.lineno for s in steps if s.positions), code.co_firstlineno)
    return f"{Path(code.co_filename).name}, line {line}"


def _text(parts: dict[str, Part]) -> str:
    return ";".join(f"{name}={part.text}" for name, part in parts.items())


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[
        :32
    ]
