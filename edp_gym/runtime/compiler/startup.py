"""Starts Numba lazily, since importing it takes longer than solving a small problem."""

import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable

_waiting: list[Callable[[], object]] = []
_started, _lock = threading.Event(), threading.RLock()


def once_started(register: Callable[[], object]) -> None:
    """Call `register` when Numba starts, or now if it has."""
    with _lock:
        if _started.is_set():
            register()
        else:
            _waiting.append(register)


def start() -> None:
    with _lock:
        if not _started.is_set():
            for name in ("lowering", "tuples", "labels", "arrays", "stand_ins"):
                importlib.import_module(f"{__package__}.{name}")
            while _waiting:
                _waiting.pop(0)()
            _started.set()


def has_started() -> bool:
    return _started.is_set()


@functools.cache
def is_disabled() -> bool:
    """Whether the user has switched compiling off."""
    if "numba" in sys.modules or os.path.exists(".numba_config.yaml"):
        return bool(importlib.import_module("numba").config.DISABLE_JIT)
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("0", "")
