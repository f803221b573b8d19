"""SciPy's special functions, for Python and compiled code alike.

Compiled code calls them by a name that is linked in each process, so it can be cached.
"""

import functools
from collections.abc import Callable
from typing import Any

from edp_gym.compiler.startup import once_started


@functools.cache
def _cython_function(name: str) -> Any:
    from scipy.special import cython_special

    return getattr(cython_special, name)


def _linked(name: str, count: int) -> Callable[..., float]:
    def function(*numbers: float) -> float:
        return float(_cython_function(name)(*map(float, numbers)))

    once_started(lambda: _link(function, name, count))
    return function


def _link(function: Callable[..., float], name: str, count: int) -> None:
    from llvmlite import binding, ir
    from numba import types
    from numba.core import cgutils
    from numba.extending import get_cython_function_address
    from scipy.special import cython_special

    from edp_gym.compiler.record_types import built_in

    exports = cython_special.__pyx_capi__
    wanted = f"double ({'double, ' * count}int __pyx_skip_dispatch)"
    names = name, *(f"__pyx_fuse_{k}{name}" for k in range(4))
    export = next(n for n in names if wanted in repr(exports.get(n)))
    address = get_cython_function_address(cython_special.__name__, export)
    binding.add_symbol(f"edp_gym_{name}", address)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [*[ir.DoubleType()] * count, cgutils.int32_t])
        callee = cgutils.get_or_insert_function(builder.module, kind, f"edp_gym_{name}")
        return builder.call(callee, [*arguments, cgutils.int32_t(0)])

    built_in(function, lambda *kinds: types.float64(*[types.float64] * count), emit)


betainc, gammaincinv = _linked("betainc", 3), _linked("gammaincinv", 2)
betaincinv = _linked("betaincinv", 3)
ndtri, pdtr = _linked("ndtri", 1), _linked("pdtr", 2)
