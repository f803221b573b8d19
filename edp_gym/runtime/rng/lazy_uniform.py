"""A uniform draw whose value is left open for as long as it is only compared with numbers."""

import bisect
import numbers
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from edp_gym.runtime.compiler.intrinsics import no_room
from edp_gym.runtime.compiler.records import inlined, record, typed


class NotDiscreteError(Exception):
    """The outcomes of a step's draws cannot be enumerated. The message says why."""


@record
class LazyUniform:
    """The lazy value offset + scale·u, where u is the uniform of draw number `slot` of `rng`."""

    __slots__ = ("offset", "rng", "scale", "slot")

    def __init__(self, offset: float, rng: Any, scale: float, slot: int) -> None:
        self.offset, self.rng, self.scale, self.slot = offset, rng, scale, slot

    def affine(self, factor: float, shift: float) -> "LazyUniform":
        return LazyUniform(self.offset * factor + shift, self.rng, self.scale * factor, self.slot)

    def below(self, x: float, if_equal: bool) -> bool:
        if not self.scale or x != x:
            return self.offset < x or (if_equal and self.offset == x)
        return bool(self.rng.below(self.slot, (x - self.offset) / self.scale) == (self.scale > 0))

    def __array_function__(self, function: Any, kinds: Any, given: Any, named: Any) -> Any:
        if (
            function is np.searchsorted
            and given[1:2]
            and given[1] is self
            and "sorter" not in named
        ):
            return np.int64(bisect.bisect(np.asarray(given[0]), self))
        return function.__wrapped__(*given, **named)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _UFUNCS:
            _refuse(self)
        numbers = (np.float64(x) if isinstance(x, int | float) else x for x in operands)
        return _apply(_UFUNCS[ufunc], *numbers)


class _NumpyUniform(LazyUniform):
    """One that stands for NumPy's float, whose comparisons give NumPy's booleans."""

    __slots__ = ()


@record
class LazyUniforms:
    """Compiled, an array of `count` lazy values whose slots follow one another."""

    __slots__ = ("count", "offset", "rng", "scale", "slot")

    def __init__(self, count: int, offset: float, rng: Any, scale: float, slot: int) -> None:
        self.count, self.offset, self.rng, self.scale, self.slot = count, offset, rng, scale, slot

    def entry(self, k: int) -> LazyUniform:
        if not -self.count <= k < self.count:
            raise IndexError
        return LazyUniform(self.offset, self.rng, self.scale, self.slot + k % self.count)


@inlined
def lazy_uniforms(rng: Any, count: int, low: float, high: float) -> LazyUniforms:
    if count < 1 or not 0 <= high - low < np.inf:
        raise ValueError
    first = rng.random().slot
    for _ in range(count - 1):
        rng.random()
    return LazyUniforms(count, 1.0 * low, rng, 1.0 * (high - low), first)


@typed(operator.getitem)
def _entry(draws: Any, k: Any) -> Any:
    applies = getattr(draws, "kind", None) is LazyUniforms and hasattr(k, "signed")
    return (lambda draws, k: draws.entry(k)) if applies else None


def _comparing_each(operation: Any, left: Any, right: Any) -> Any:
    from edp_gym.runtime.compiler import arrays

    for lazy, other, kinds in (("a", "b", (left, right)), ("b", "a", (right, left))):
        if getattr(kinds[0], "kind", None) is LazyUniforms and operation in _COMPARISONS:
            sides = {lazy: f"{lazy}.entry(k)", other: f"{{{other}}}"}
            entry, first = f"compare({sides['a']}, {sides['b']})", ["room = no_room()"]
            names = {"compare": operation, "no_room": no_room}
            size = f"{lazy}.count"
            return arrays.over_entries(
                "a, b", {other: kinds[1]}, entry, np.bool_, size, first, **names
            )
    return None


_COMPARISONS = operator.lt, operator.le, operator.gt, operator.ge
# For each operator: with the draw on the left, and with the draw on the right.
_RULES: dict[Any, tuple[Any, Any]] = {
    operator.lt: (
        lambda u, x: u.below(x, False),
        lambda x, u: u.affine(-1, 0).below(-1.0 * x, False),
    ),
    operator.le: (
        lambda u, x: u.below(x, True),
        lambda x, u: u.affine(-1, 0).below(-1.0 * x, True),
    ),
    operator.gt: (
        lambda u, x: u.affine(-1, 0).below(-1.0 * x, False),
        lambda x, u: u.below(x, False),
    ),
    operator.ge: (
        lambda u, x: u.affine(-1, 0).below(-1.0 * x, True),
        lambda x, u: u.below(x, True),
    ),
    operator.add: (lambda u, x: u.affine(1, x), lambda x, u: u.affine(1, x)),
    operator.sub: (lambda u, x: u.affine(1, -1.0 * x), lambda x, u: u.affine(-1, x)),
    operator.mul: (lambda u, x: u.affine(x, 0), lambda x, u: u.affine(x, 0)),
    operator.truediv: (lambda u, x: u.affine(1 / x, 0), None),
}
_NUMPY_NAMES = "less less_equal greater greater_equal add subtract multiply divide"
_UFUNCS = {getattr(np, name): rule for name, rule in zip(_NUMPY_NAMES.split(), _RULES, strict=True)}


_NUMBERS, _NUMPYS = (float, int, np.bool_, numbers.Real), (np.generic, _NumpyUniform)


def _refuse(u: LazyUniform, *_: Any) -> NoReturn:
    u.rng.abort()
    raise NotDiscreteError("a uniform draw is used as a number, and not just compared")


def _apply(operation: Any, left: Any, right: Any) -> Any:
    on_right = not isinstance(left, LazyUniform)
    other, rule = left if on_right else right, _RULES[operation][on_right]
    if rule and isinstance(other, _NUMBERS):
        result = rule(float(other), right) if on_right else rule(left, float(other))
        if not any(isinstance(x, _NUMPYS) for x in (left, right)):
            return result
        if isinstance(result, LazyUniform):
            return _NumpyUniform(result.offset, result.rng, result.scale, result.slot)
        return np.bool_(result)
    if not isinstance(other, np.ndarray):
        _refuse(right if on_right else left)
    each = [(x, right) if on_right else (left, x) for x in other.flat]
    return np.reshape([_apply(operation, *pair) for pair in each], other.shape)[()]


def _overload_for(operation: Any) -> Callable[..., Any]:
    def choose(left: Any, right: Any) -> Any:
        from numba import types

        for rule, (u, x) in zip(_RULES[operation], ((left, right), (right, left)), strict=True):
            is_lazy = getattr(u, "kind", None) is LazyUniform
            if is_lazy and isinstance(x, types.Integer | types.Float | types.Boolean):
                return rule
        return _comparing_each(operation, left, right)

    return choose


def _overload_operator(operation: Any) -> None:
    name = operation.__name__
    setattr(LazyUniform, f"__{name}__", lambda u, x: _apply(operation, u, x))
    typed(operation)(_overload_for(operation))
    if in_place := getattr(operator, f"i{name}", None):
        setattr(LazyUniform, f"__r{name}__", lambda u, x: _apply(operation, x, u))
        typed(in_place)(_overload_for(operation))


for _operation in _RULES:
    _overload_operator(_operation)
_OTHER_USES = (
    "float int index bool round floor ceil trunc abs neg eq ne hash pow rpow mod rmod floordiv "
    "rfloordiv divmod reduce_ex"
)
for _name in _OTHER_USES.split():
    setattr(LazyUniform, f"__{_name}__", _refuse)
