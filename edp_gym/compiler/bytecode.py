"""What a function's code reads, found in its bytecode, since the source may not be at hand."""

import dis
import functools
import types
from typing import NamedTuple, TypeAlias

# A variable and the attributes taken from it in a row: ("np", "random", "normal").
Trail: TypeAlias = tuple[str, ...]
# Ends a trail whose last attribute is called with no arguments.
BARE_CALL = "()"


class Reads(NamedTuple):
    """Of a function and those defined inside it.

    Attributes:
        trails: those that start at a global or a closure's variable.
        names: every attribute, global and keyword that it mentions.
        imports: the modules that it imports for itself.
        catches: whether it handles exceptions.
        text: equal for equal code, wherever that stands in its file.
    """

    trails: frozenset[Trail]
    names: frozenset[str]
    imports: frozenset[str]
    catches: bool
    text: str


@functools.lru_cache(2048)
def reads(code: types.CodeType) -> Reads:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _FILLERS]
    trails, names = set(), set(code.co_names)
    for k, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            trail = [step.argval]
            while (following := steps[k + len(trail)]).opname in ("LOAD_ATTR", "LOAD_METHOD"):
                trail.append(following.argval)
            bare = following.opname == "CALL" and following.arg == 0
            trails.add((*trail, BARE_CALL) if bare else tuple(trail))
    imports = {step.argval for step in steps if step.opname == "IMPORT_NAME"}
    catches = any(step.opname == "PUSH_EXC_INFO" for step in steps)
    layout = code.co_argcount, code.co_kwonlyargcount, code.co_varnames, code.co_freevars
    texts = [code.co_code.hex(), repr((code.co_names, layout, code.co_exceptiontable))]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = reads(constant)
            trails, names, imports = (
                trails | inner.trails,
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
    return Reads(frozenset(trails), frozenset(names), frozenset(imports), catches, ",".join(texts))


def never_terminates(step: object) -> bool:
    """Whether each `return` of a step writes out a pair, or a triple that ends with `False`."""
    step = step.__func__ if isinstance(step, types.MethodType) else step
    if not isinstance(step, types.FunctionType):
        return False
    steps = list(dis.get_instructions(step))

    def goes_on(before: dis.Instruction, last: dis.Instruction) -> bool:
        if last.opname in ("LOAD_CONST", "RETURN_CONST"):
            return isinstance(last.argval, tuple) and last.argval[2:] in ((), (False,))
        false = before.opname == "LOAD_CONST" and before.argval is False and not last.is_jump_target
        return last.opname == "BUILD_TUPLE" and (last.arg == 2 or (last.arg == 3 and false))

    return all(
        goes_on(now, now)
        if now.opname == "RETURN_CONST"
        else now.opname == "RETURN_VALUE" and not now.is_jump_target and goes_on(*steps[k - 2 : k])
        for k, now in enumerate(steps)
        if now.opname.startswith("RETURN")
    )


_FILLERS = ("EXTENDED_ARG", "PRECALL", "PUSH_NULL", "NOP")
