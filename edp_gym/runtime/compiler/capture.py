"""Captures a function with all that it calls and reads, as of now, and gives that a fingerprint.

Numba bakes in the values that a function reads, and its own cache does not notice when they change.
What it compiles here can reach nothing but captured copies, so equal keys mean equal code. Most
numbers are not copied in, but become `parameters`, and are no part of the key.
"""

import builtins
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

from edp_gym.runtime.compiler import bytecode, frames, libraries, rebuilding, source
from edp_gym.runtime.compiler.bytecode import AttributePath
from edp_gym.runtime.compiler.intrinsics import Label
from edp_gym.runtime.compiler.rebuilding import Builder, Part

# Numba's limit on a tuple, and a cap on the objects visited, which bounds the time to capture.
_MAX_TUPLE_LENGTH, _MAX_PARTS = 1000, 20_000
_DATA = numbers.Number, str, bytes, tuple, list, set, frozenset, enum.Enum


class NotCompilableError(Exception):
    """The function reads something that cannot be baked into compiled code."""


class Capture:
    """A snapshot of a function and all that it reads. Callers of this object get that version.

    Attributes:
        fingerprint: a hash of its code and the values that it reads, as far as they can be read.
        is_complete: whether that covers all that the function can reach. If not, a result may be
            reused only if it came from compiled code, which has nothing but the copies.
        key: the same, less the values of its parameters.
        blocks: those values, each with the symbol that its code finds them by.
        obstacle: the reason that it cannot be compiled, if one is already known.
        seeds: whether it seems to seed a generator itself.
        randomness: the name by which it reaches random numbers that nobody seeds, if it does.
        python: the same function for the interpreter, without the user's own `numba.njit`s, which
            may hold stale values.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        walk = _Walk(frozenset(), frozenset())
        part = walk.visit(function)
        while walk.must_repeat():
            walk = _Walk(walk.names | walk.mentioned, walk.baked | walk.structural)
            part = walk.visit(function)
        self._part, self.obstacle, self._copies = part, part.obstacle, dict[bool, Any]()
        self.is_complete = walk.is_complete
        self.key = _digest("|".join([part.text, *walk.objects, str(walk.is_complete)]))
        self._symbol = f"edp_gym_{self.key}_{len(walk.block)}"
        self.blocks = walk.blocks + [(self._symbol, bytes(walk.block))] * bool(walk.block)
        self.fingerprint = _digest(
            b"".join([self.key.encode(), *(block for _, block in self.blocks)])
        )
        if walk.random and not self.obstacle:
            self.obstacle = f"it draws from {walk.random[0]}"
        self.seeds = "seed" in walk.mentioned
        self.randomness = walk.random[0] if walk.random and not self.seeds else None
        self.python = function
        if walk.met_jitted and not self.obstacle:
            self.python = Builder(self.fingerprint, compiled=False).build(part)

    def compiled(self, baked: bool) -> Any:
        """A Numba function for compiled code to call. `fuse` makes one that Python can.

        Args:
            baked: whether even its parameters are constants.
        """
        if self.obstacle:
            raise NotCompilableError(self.obstacle)
        if baked not in self._copies:
            self._copies[baked] = self._copy(baked)
        return self._copies[baked]

    def _copy(self, baked: bool) -> Any:
        to = Builder(self.fingerprint, True) if baked else Builder(self.key, True, self._symbol)
        return to.build(self._part)

    def __call__(self, *arguments: Any) -> Any:
        return self.python(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Capture, (self.python,)


class Finished(Capture):
    """A capture of ``finish(function(...))``, where each `return` may have a type of its own."""

    def __init__(self, function: Callable[..., Any], finish: Callable[[Any], Any]) -> None:
        body = function if isinstance(function, Capture) else Capture(function)
        vars(self).update(vars(body))
        self._body, self._finish, self._copies = body, Capture(finish), {}
        self.is_complete = body.is_complete and self._finish.is_complete
        self.key = _digest(body.key + self._finish.key)
        self.fingerprint = _digest(body.fingerprint + self._finish.fingerprint)
        self.blocks = body.blocks + self._finish.blocks

    def finished_by(self, finish: Callable[[Any], Any]) -> "Finished":
        """The same snapshot of the function, with another `finish`."""
        return Finished(self._body, finish)

    def _copy(self, baked: bool) -> Any:
        from edp_gym.runtime.compiler.idioms import finishing

        return finishing(self._body.compiled(baked), self._finish.compiled(baked))


class _Walk:
    """One traversal of the objects that a function can reach.

    An object can be passed anywhere, so the attributes captured from it are those among `names`.
    If it has `guessed` so, it must be repeated until the code has `mentioned` no further names.
    Likewise, an integer is `baked` in if any of the code has its name in a `structural` place.
    """

    def __init__(self, names: frozenset[str], baked: frozenset[str]) -> None:
        self.names, self.mentioned = names, set[str]()
        self.baked, self.structural, self._integers = baked, set[str](), set[str]()
        self.block, self.blocks = bytearray(), list[tuple[str, bytes]]()
        self._bakes_all = self._ours = False
        self.random: list[str] = []
        self.objects: list[str] = []
        self._escaped: set[int] = set()
        self.guessed = self.met_jitted = False
        self.is_complete = True
        self._seen: dict[tuple[int, bool], tuple[Any, Part]] = {}

    def must_repeat(self) -> bool:
        unread = self.guessed and not self.mentioned <= self.names
        return unread or bool(self._integers & self.structural)

    def _constant(self, value: Any, name: str = "") -> Part:
        """As `visit`, but with no parameters."""
        before, self._bakes_all = self._bakes_all, True
        part, self._bakes_all = self.visit(value, name), before
        return part

    def _is_parameter(self, value: Any, name: str) -> bool:
        """Our own integers are lengths and modes. A huge one changes which checks are compiled."""
        if self._bakes_all or type(value) not in (int, float, np.int64, np.float64, np.ndarray):
            return False
        if isinstance(value, np.ndarray):
            return bool(value.ndim and value.dtype.isnative and value.dtype.char in "?bBhHiIlLqQfd")
        if isinstance(value, float):
            return True
        if self._ours or abs(value) > 2**26 or (word := name.rpartition(".")[2]) in self.baked:
            return False
        self._integers.add(word)
        return True

    def _parameter(self, value: Any) -> Part:
        self.block += bytes(-len(self.block) % 8)
        part = Part.parameter(
            value.copy() if isinstance(value, np.ndarray) else value, len(self.block)
        )
        self.block += np.asarray(value).tobytes()
        return part

    def visit(self, value: Any, name: str = "", paths: Collection[AttributePath] = ((),)) -> Part:
        """`name` is what the code calls the value, and `paths` the attributes taken from it."""
        part = self._describe(value, name, paths)
        self.is_complete &= not part.obstacle
        return part

    def _describe(self, value: Any, name: str, paths: Collection[AttributePath]) -> Part:
        if isinstance(value, Capture):
            self.blocks += value.blocks
            self.is_complete &= value.is_complete
            return Part(
                value.key,
                lambda to: value.compiled(baked=not to.symbol) if to.compiled else value,
                value.obstacle,
            )
        if self._is_parameter(value, name):
            return self._parameter(value)
        kind = value if isinstance(value, type) else type(value)
        if issubclass(kind, _DATA) and not libraries.is_plain_data(value):
            self.is_complete = False
            if libraries.overrides_behaviour(kind):
                return Part.unsupported(f"{kind.__name__} overrides a method of its base class")
        if isinstance(value, enum.Enum):
            return Part.constant(value, f"{kind.__qualname__}.{value.name}={value.value!r}")
        if isinstance(value, str):
            return Part(f"str:{value!r}", lambda to: Label(value) if to.compiled else value)
        if value is None or isinstance(value, numbers.Number | bytes | np.generic | np.dtype):
            return Part.constant(value, f"{type(value).__name__}:{value!r}")
        if libraries.is_plain_array(value):
            copied = np.array(value, order="C")
            return Part.constant(copied, f"{copied.dtype}{copied.shape}{_digest(copied.tobytes())}")
        if isinstance(value, types.ModuleType):
            return self._module(value, name, paths)
        unseeded = (bytecode.BARE_CALL,) in paths and libraries.makes_generator(value)
        if unseeded or libraries.draws(value):
            self.random.append(name)
        if libraries.is_library_callable(value):
            self.is_complete &= self._ours or libraries.is_pure(value)
            return Part.constant(value, f"{getattr(value, '__module__', '')}.{value.__name__}")
        if isinstance(value, type) and issubclass(value, Exception | tuple | enum.Enum):
            defaults = self._constant(getattr(value, "_field_defaults", None), name)
            return Part.constant(value, _class_text(value) + defaults.text)
        if (place := (id(value), self._bakes_all)) in self._seen:
            return self._seen[place][1]
        if len(self._seen) > _MAX_PARTS:
            return Part.unsupported(f"{name!r} leads to too many objects")
        self._seen[place] = value, Part.unsupported(f"{name or 'it'!r} is recursive")
        part = self._composite(value, name)
        self._seen[place] = value, part
        return part

    def _composite(self, value: Any, name: str) -> Part:
        if libraries.is_jitted(value):
            self.met_jitted = True
            return self._function(value.py_func, rebuilding.declarations_of(value))
        if isinstance(value, types.FunctionType):
            self.is_complete &= not vars(value) or libraries.is_ours(value)
            return self._function(value, {})
        if isinstance(value, types.MethodType | functools.partial):
            return self._bound(value, name)
        if isinstance(value, tuple | list | range | set | frozenset):
            return self._sequence(value, name)
        if type(value) is dict:
            keys, items = (
                self._constant(tuple(value), name),
                self._sequence(list(value.values()), name),
            )
            each = [self.visit(item, name) for item in list(value.values())[:_MAX_TUPLE_LENGTH]]
            return rebuilding.mapping(value, keys, items, each)
        if frames.is_frame_or_series(value):
            self.is_complete &= frames.is_fully_captured(value)
            return frames.captured(value, lambda part: self._constant(part, name))
        kind = value if isinstance(value, type) else type(value)
        if not libraries.is_users_class(kind) or issubclass(kind, np.ndarray):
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
        visit = self.visit if isinstance(value, tuple | list) else self._constant
        return rebuilding.sequence(value, [visit(item, name) for item in items])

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
        self.is_complete &= libraries.is_plain_object(value)
        part = rebuilding.namespace(value, f"object {len(self._seen)}", attributes)
        self._seen[id(value), self._bakes_all] = value, part
        for attribute in sorted(self.names):
            try:
                getter = inspect.getattr_static(value, attribute, None)
                if isinstance(getter, property):
                    self.visit(getter.fget)  # for any randomness in it
                member = getattr(value, attribute)
            except Exception:
                continue
            attributes[attribute] = self.visit(member, f"{name}.{attribute}")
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
        before, library = self._bakes_all, libraries.is_library_module(module)
        self._bakes_all |= library
        attributes = {
            attribute: self.visit(getattr(module, attribute), f"{name}.{attribute}", rest)
            for attribute, rest in sorted(wanted.items())
            if (attribute in vars(module) if rest == {()} else hasattr(module, attribute))
        }
        self._bakes_all = before
        if library:
            return Part.constant(module, f"{module.__name__}({_text(attributes)})")
        read = (attributes[key] for key in _by_first(paths) if key in attributes)
        part = rebuilding.namespace(module, _text(attributes), attributes)
        return part._replace(obstacle=rebuilding.first_obstacle(read))

    def _function(self, function: types.FunctionType, declared: dict[str, Any]) -> Part:
        code = source.compilable(function.__code__)
        reads = bytecode.reads(code)
        self.mentioned |= reads.names
        before, ours = (self._ours, self._bakes_all), libraries.is_ours(function)
        self._ours, self._bakes_all = ours, self._bakes_all or bool(declared)
        self.structural |= set() if ours else bytecode.structural_names(code)
        scope = function.__globals__ | _closure(function)
        variables = {
            name: self.visit(scope[name], name, paths)
            for name, paths in sorted(_by_first(reads.paths).items())
            if name in scope
        }
        if not ours:
            called = {path[0] for path in reads.paths} - scope.keys() & vars(builtins).keys()
            reflects = any(name.startswith(("__", "format")) for name in reads.names)
            self.is_complete &= called <= libraries.PURE_BUILTINS and not reflects
            self.is_complete &= not (reads.imports or reads.catches)
        for name in sorted(reads.imports):
            self._imported(name, reads.names)
        if "rvs" in reads.names and "random_state" not in reads.names:
            self.random.append("SciPy's rvs")
        defaults = {name: self.visit(value, name) for name, value in _defaults(function).items()}
        self._ours, self._bakes_all = before
        text = _digest(f"{ours}|{reads.text}|{_text(variables)}|{_text(defaults)}|{declared}")
        obstacle = rebuilding.first_obstacle([*variables.values(), *defaults.values()])
        if obstacle and not ours and not obstacle.endswith(")"):
            obstacle += f" ({_location(function, obstacle)})"
        if reads.catches:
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


def _class_text(kind: Any) -> str:
    members = [(name, member.value) for name, member in getattr(kind, "__members__", {}).items()]
    fields = getattr(kind, "_fields", "")
    return f"{kind.__module__}.{kind.__qualname__}{members or fields}"


def _text(parts: dict[str, Part]) -> str:
    return ";".join(f"{name}={part.text}" for name, part in parts.items())


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()[
        :32
    ]
