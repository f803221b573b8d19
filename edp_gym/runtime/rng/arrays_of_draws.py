"""The compiled forms of `rng`'s methods that take ``size=``, or arrays as parameters."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import NDArray
from edp_gym.runtime.compiler import frames
from edp_gym.runtime.compiler.intrinsics import allocate, no_room
from edp_gym.runtime.compiler.libraries import UnlikePythonError
from edp_gym.runtime.compiler.records import inlined
from edp_gym.runtime.rng.lazy_uniform import lazy_uniforms

# In Python a longer array is drawn at once from a seed, which is far quicker.
MOST_AT_ONCE = 256
_TOO_MANY = f"it draws over {MOST_AT_ONCE} numbers at once. Draw fewer in each call"


@inlined
def _allocate_few(room: Any, length: int, dtype: Any) -> NDArray:
    if length > MOST_AT_ONCE:
        raise UnlikePythonError(_TOO_MANY)
    return allocate(room, length, dtype)


def variant_of(method: Callable[..., Any]) -> Callable[..., Any]:
    """From the Numba types of a call's arguments to its code, or to None if it has none."""
    accepted = inspect.signature(method).parameters
    words = [*accepted, *(word for word in ("size", "room") if word not in accepted)][1:]
    required = [
        word
        for word in words
        if word in accepted and accepted[word].default is inspect.Parameter.empty
    ]
    defaults = {
        w: f"={accepted[w].default if w in accepted else None}" for w in words if w not in required
    }
    parameters = ", ".join(["rng", *(word + defaults.get(word, "") for word in words)])

    def variant(rng: Any, *given: Any, **named: Any) -> Any:
        from numba import types

        kinds = dict(zip(words, given, strict=False)) | named
        kinds = {
            word: kind
            for word, kind in kinds.items()
            if isinstance(kind, types.Type) and not isinstance(kind, types.Omitted | types.NoneType)
        }
        has_room, size = kinds.pop("room", None) is not None, kinds.pop("size", None)
        length = "" if size is None else "size[0]" if hasattr(size, "count") else "size"
        if getattr(size, "count", 1) != 1:
            return None
        return _code(method.__name__, rng, parameters, kinds, length, has_room)

    variant.__signature__ = inspect.signature(eval(f"lambda {parameters}: 0"))  # type: ignore[attr-defined]
    return variant


def _code(
    name: str, rng: Any, parameters: str, kinds: dict[str, Any], length: str, has_room: bool
) -> Any:
    from numba import types

    from edp_gym.runtime.compiler import arrays

    first = [] if has_room else ["room = no_room()"]
    names = {"no_room": no_room, "allocate": _allocate_few, "lazy_uniforms": lazy_uniforms}
    whole = ", ".join(f"{word}={word}" for word in kinds)

    def returning(result: str) -> Any:
        return arrays.generated(name, parameters, [*first, f"return {result}"], **names)

    if hasattr(rng.kind, f"{name}_in"):
        return None if length else returning(f"rng.{name}_in(room, {whole})")
    series = [word for word, kind in kinds.items() if frames.is_captured(kind) and name != "choice"]
    first += [f"{word}_values = {word}.values" for word in series]
    operands = {f"{w}_values" if w in series else w: kind for w, kind in kinds.items()}
    operands |= {f"{word}_values": kinds[word].members[-1] for word in series}
    vectors = name != "choice" and any(map(arrays.is_vector, operands.values()))
    if not length and not vectors:
        return returning(f"rng.{name}({whole})")
    if name in ("random", "uniform") and hasattr(rng.kind, "next_slot"):
        ends = "low" if "low" in kinds else "0.0", "high" if "high" in kinds else "1.0"
        return None if vectors else returning(f"lazy_uniforms(rng, {length}, {', '.join(ends)})")
    if name == "choice":
        options = getattr(kinds["a"], "members", [kinds["a"]])[-1]
        flat = arrays.is_vector(options) or isinstance(options, types.Integer)
        if not flat or "replace" in kinds:
            return None
        operands, entry, dtype = {}, f"rng.choice({whole})", arrays.dtype_of(options)
    else:
        each = ", ".join(
            f"{word}={{{operand}}}" for word, operand in zip(kinds, operands, strict=True)
        )
        entry = f"rng.{name}({each})"
        dtype = np.int64 if getattr(rng.kind, name).__annotations__["return"] is int else np.float64
    return arrays.over_entries(parameters, operands, entry, dtype, length, first, **names)
