"""What a function's code reads, found in its bytecode, since the source may not be at hand."""

import dis
import functools
import itertools
import types
from typing import NamedTuple, TypeAlias

# A variable and the attributes taken from it in a row: ("np", "random", "normal").
AttributePath: TypeAlias = tuple[str, ...]
# Ends an attribute path whose last attribute is called with no arguments.
BARE_CALL = "()"


class Reads(NamedTuple):
    """What a function reads, with the functions defined inside it.

    Attributes:
        paths: the attribute paths that start at a global or a closure's variable.
        names: every attribute, global and keyword that it mentions.
        imports: the modules that it imports for itself.
        catches: whether it handles exceptions.
        text: equal for equal code, wherever that stands in its file.
    """

    paths: frozenset[AttributePath]
    names: frozenset[str]
    imports: frozenset[str]
    catches: bool
    text: str


@functools.lru_cache(2048)
def reads(code: types.CodeType) -> Reads:
    instructions = [
        step for step in dis.get_instructions(code) if step.opname not in _IGNORED_OPCODES
    ]
    paths, names = set(), set(code.co_names)
    for k, step in enumerate(instructions):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            path = [step.argval]
            while (following := instructions[k + len(path)]).opname in ("LOAD_ATTR", "LOAD_METHOD"):
                path.append(following.argval)
            bare = following.opname == "CALL" and following.arg == 0
            paths.add((*path, BARE_CALL) if bare else tuple(path))
    imports = {step.argval for step in instructions if step.opname == "IMPORT_NAME"}
    catches = any(step.opname == "PUSH_EXC_INFO" for step in instructions)
    layout = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars
    texts = [code.co_code.hex(), repr((code.co_names, layout, code.co_exceptiontable))]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = reads(constant)
            paths, names, imports = (
                paths | inner.paths,
                names | inner.names,
                imports | inner.imports,
            )
            catches |= inner.catches
            texts.append(inner.text)
        elif isinstance(constant, frozenset):
            texts.append(repr(sorted(map(repr, constant))))
        else:
            texts.append(repr(constant))
            keywords = constant if isinstance(constant, tuple) else ()
            names.update(word for word in keywords if isinstance(word, str))
    return Reads(frozenset(paths), frozenset(names), frozenset(imports), catches, ",".join(texts))


@functools.lru_cache(2048)
def structural_names(code: types.CodeType) -> frozenset[str]:
    """The names and keys in a division, power, shift, index or length.

    Code is much faster there, or compiles only, if an integer is a constant.
    """
    steps = [
        (
            step,
            (position.lineno, position.col_offset),
            (position.end_lineno, position.end_col_offset),
        )
        for step in dis.get_instructions(code)
        if (position := step.positions) and None not in position
    ]
    loads = [load for load in steps if load[0].opname.startswith("LOAD")]
    sizing = {start for step, start, _ in loads if str(step.argval) in _SIZING}
    spans = [
        (start, end)
        for step, start, end in steps
        if (step.opname == "BINARY_OP" and step.argrepr.rstrip("=") in _STRUCTURAL_OPERATORS)
        or step.opname in ("BINARY_SUBSCR", "BINARY_SLICE")
        or (step.opname.startswith("CALL") and start in sizing)
    ]
    names = {
        name
        for step, start, end in loads
        if any(first < start and end <= last for first, last in spans)
        for name in (step.argval if isinstance(step.argval, tuple) else [step.argval])
        if isinstance(name, str) and step.opname != "LOAD_CONST"
    }
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(names).union(*map(structural_names, inner))


def compared_strings(function: object) -> set[str]:
    """The strings that a function's own code tests for equality, as in ``mode == "off"``."""
    code = getattr(function, "__code__", None)
    pairs = itertools.pairwise(dis.get_instructions(code) if code else ())
    constants = (
        a.argval for a, b in pairs if a.opname == "LOAD_CONST" and b.argval in ("==", "!=")
    )
    return {constant for constant in constants if isinstance(constant, str)}


@functools.lru_cache(2048)
def has_effects_or_tests_identity(code: types.CodeType) -> bool:
    """Whether it assigns to a variable outside itself, or has a test such as ``x is True``."""
    steps = list(dis.get_instructions(code))
    tests = any(step.opname == "IS_OP" for step in steps)
    for k, step in enumerate(steps):
        name = step.opname.partition("_")
        outer = name[2] == "GLOBAL" or (name[2] == "DEREF" and step.argval in code.co_freevars)
        if name[0] in ("STORE", "DELETE") and (outer or name[2] == "ATTR"):
            return True
        near = any(other.opname == "IS_OP" for other in steps[k : k + 3]) if tests else False
        if near and isinstance(step.argval, int) and step.opname.startswith("LOAD"):
            return True
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return any(map(has_effects_or_tests_identity, inner))


def never_terminates(step: object) -> bool:
    """Whether each `return` of a step is a literal 2-tuple, or a triple ending in `False`."""
    step = step.__func__ if isinstance(step, types.MethodType) else step
    if not isinstance(step, types.FunctionType):
        return False
    instructions = list(dis.get_instructions(step))

    def continues(before: dis.Instruction, last: dis.Instruction) -> bool:
        if last.opname in ("LOAD_CONST", "RETURN_CONST"):
            return isinstance(last.argval, tuple) and last.argval[2:] in ((), (False,))
        false = before.opname == "LOAD_CONST" and before.argval is False and not last.is_jump_target
        return last.opname == "BUILD_TUPLE" and (last.arg == 2 or (last.arg == 3 and false))

    return all(
        continues(now, now)
        if now.opname == "RETURN_CONST"
        else now.opname == "RETURN_VALUE"
        and not now.is_jump_target
        and continues(*instructions[k - 2 : k])
        for k, now in enumerate(instructions)
        if now.opname.startswith("RETURN")
    )


_STRUCTURAL_OPERATORS = "//", "%", "**", "<<", ">>", "[]"
_SIZING = "range", "divmod", "pow", "round", "zeros", "ones", "empty", "full", "arange", "roll"
_IGNORED_OPCODES = ("EXTENDED_ARG", "PRECALL", "PUSH_NULL", "NOP")
