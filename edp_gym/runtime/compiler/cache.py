"""Compiles a function on its first call, without the GIL, and keeps that on disk if it can."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

from edp_gym.runtime.compiler import startup


def compiled(function: Callable[..., Any]) -> Any:
    startup.start()
    dispatcher: Any = numba.njit(nogil=True, no_cfunc_wrapper=True)(function)
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _FaultTolerantCache(function)
    return dispatcher


def is_on_disk(dispatcher: Any) -> bool:
    with contextlib.suppress(Exception):
        return bool(dispatcher._cache._cache_file._load_index())
    return False


class _FaultTolerantCache(FunctionCache):  # type: ignore[misc]
    """A disk cache in which a damaged file, or a full disk, costs only a recompilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, result)
