"""Decorators that compile kernels lazily and cache them on disk, keyed on all that they read."""

import contextlib
import functools
import hashlib
import sys
import time
import types
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from edp_gym.runtime.compiler import startup
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.parameters import installed

Function = TypeVar("Function", bound=Callable[..., Any])
# Fused kernels kept: memory and disk space against recompilation.
_CACHED_KERNELS = 400
# About the seconds to start Numba and to compile a kernel. Higher values keep more calls in the
# interpreter, which delays compiling but runs slower.
_STARTUP_SECONDS, _COMPILE_SECONDS = 0.5, 0.5
# The most numbers in a small call.
_MAX_INTERPRETED_SIZE = 40_000


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk where there is a place to."""
    return _Kernel(function, light=False)  # type: ignore[return-value]


def tiered_kernel(function: Function) -> Function:
    """A tiered kernel: small calls are interpreted until they have cost about a compilation.

    The function must give the same bits either way, so that nothing depends on the clock or the
    cache. So it may add, multiply, divide and compare, but not use `multiply_add`.
    """
    return _Kernel(function, light=True)  # type: ignore[return-value]


def vectorised_as(in_numpy: Callable[..., Any]) -> Callable[[Function], Function]:
    """A `tiered_kernel` whose first tier is `in_numpy`, of any size if Numba is not yet loaded."""
    return lambda function: _Kernel(function, True, in_numpy)  # type: ignore[return-value]


def is_interpreted(function: Any, *arguments: Any) -> bool:
    """Whether a tiered kernel would run such a call without compiling."""
    return bool(function.interprets(arguments))


class _Kernel:
    total_seconds = 0.0  # the seconds that all kernels have spent in Python

    def __init__(
        self, function: Callable[..., Any], light: bool, in_numpy: Callable[..., Any] | None = None
    ) -> None:
        functools.update_wrapper(self, function)
        self.python, self._in_numpy, self._light, self._spent = function, in_numpy, light, 0.0

    @functools.cached_property
    def compiled(self) -> Any:
        return (self._in_numpy or self.python) if startup.is_disabled() else _compiled(self.python)

    def __call__(self, *arguments: Any) -> Any:
        if not self.interprets(arguments):
            return self.compiled(*arguments)
        began = time.thread_time()
        with np.errstate(all="ignore"):
            result = (self._in_numpy or self.python)(*arguments)
        took = time.thread_time() - began
        self._spent, _Kernel.total_seconds = self._spent + took, _Kernel.total_seconds + took
        return result

    def interprets(self, arguments: tuple[Any, ...]) -> bool:
        if self._light:
            small = self._spares_numba or _size(arguments) <= _MAX_INTERPRETED_SIZE
            self._light = small and self._has_time()
        return self._light

    @functools.cached_property
    def _spares_numba(self) -> bool:
        return self._in_numpy is not None and "numba" not in sys.modules

    def _has_time(self) -> bool:
        if not startup.has_started() and _Kernel.total_seconds < _STARTUP_SECONDS:
            return True
        return self._spent < _COMPILE_SECONDS and not self._is_on_disk

    @functools.cached_property
    def _is_on_disk(self) -> bool:
        from edp_gym.runtime.compiler.cache import is_on_disk

        return is_on_disk(self.compiled)


def seconds_in_python() -> float:
    return _Kernel.total_seconds


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, tuple) else getattr(value, "size", 0)


def _compiled(function: Callable[..., Any]) -> Any:
    from edp_gym.runtime.compiler.cache import compiled

    return compiled(function)


def fuse(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` with all that it calls and reads as of now, as one kernel."""
    return function if startup.is_disabled() else _Fused(Capture(function))


class _Fused:
    """Its numbers are parameters, unless it compiles only with them baked in."""

    def __init__(self, captured: Capture) -> None:
        self._captured, self._blocks = captured, dict(captured.blocks)
        clash = any(self._blocks[symbol] != block for symbol, block in captured.blocks)
        self._use(baked=clash or not self._blocks or captured.key in _need_constants)

    def _use(self, baked: bool) -> None:
        captured = self._captured
        name = (captured.fingerprint if baked else captured.key) + _toolchain()
        if (digest := hashlib.sha256(name.encode()).hexdigest()) not in _fused:
            if len(_fused) >= _CACHED_KERNELS:
                del _fused[next(iter(_fused))]
            # Numba keys its cache on the qualified name and would add the closure's pickle, which
            # differs between processes. So the cached function has no closure and a unique name.
            scope = {"__name__": __name__, "body": captured.compiled(baked)}
            entry = types.FunctionType(_entry.__code__, scope)
            entry.__qualname__ = f"fused_{digest[:32]}"
            _fused[digest] = _compiled(entry)
            _prune(_fused[digest].stats.cache_path)
        self.dispatcher, self._baked = _fused[digest], baked

    def __call__(self, *arguments: Any) -> Any:
        if not self._baked:
            dispatcher = self.dispatcher
            try:
                with installed(self._blocks):
                    return dispatcher(*arguments)
            except Exception:
                if dispatcher.signatures:
                    raise
            _need_constants.add(self._captured.key)
            self._use(baked=True)
        return self.dispatcher(*arguments)


_fused: dict[str, Any] = {}
_need_constants: set[str] = set()
# A kernel that bakes in a large array is compiled in each process. That needs no warning.
warnings.filterwarnings("ignore", message='.*Cannot cache compiled function "fused_')


def _entry(*arguments: Any) -> Any:
    return body(*arguments)  # type: ignore[name-defined]  # noqa: F821 (`fuse` supplies it)


@functools.cache
def _toolchain() -> str:
    """What shapes the machine code besides the function. Numba adds its version and the CPU."""
    package = Path(__file__).parents[1]
    files = sorted([*package.glob("compiler/*.py"), *package.glob("rng/*.py")])
    sources = b"".join(path.read_bytes() for path in files)
    return np.__version__ + hashlib.sha256(sources).hexdigest()


@functools.cache
def _prune(folder: str | None) -> None:
    """Once in a process, drop the oldest fused kernels, so that the cache stays bounded."""
    with contextlib.suppress(OSError):
        indexes = list(Path(folder).glob("kernels.fused_*.nbi")) if folder else []
        for index in sorted(indexes, key=lambda path: path.stat().st_mtime)[:-_CACHED_KERNELS]:
            for path in [index, *index.parent.glob(f"{index.stem}.*.nbc")]:
                path.unlink()
