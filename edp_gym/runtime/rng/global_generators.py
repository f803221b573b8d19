"""The generators behind `np.random` and `random`, which the whole process shares."""

import contextlib
import itertools
import random
import sys
import threading
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

_NUMPY = np.random.random.__self__  # type: ignore[attr-defined]
_PYTHON = random.random.__self__  # type: ignore[attr-defined]

GLOBAL_GENERATORS = _NUMPY, _PYTHON


def is_global(generator: Any) -> bool:
    return generator is _NUMPY or generator is _PYTHON


@contextlib.contextmanager
def global_generators_kept() -> Iterator[None]:
    """Restore the global generators afterwards, since we seed them for envs that use them."""
    saved = _NUMPY.get_state(), _PYTHON.getstate()
    try:
        yield
    finally:
        _NUMPY.set_state(saved[0])
        _PYTHON.setstate(saved[1])


class GlobalDraws:
    """After its block, `seen` has the global generators that the block drew from.

    Other threads draw from `random` whenever they like, as those of a Dask worker do. So where
    there are any, a change in its state counts only if this thread was seen to call it. That
    slows the block, so unless it is `thorough`, only NumPy's is then looked at.
    """

    seen: tuple[Any, ...] = ()

    def __init__(self, thorough: bool = True) -> None:
        self._thorough = thorough

    def __enter__(self) -> Self:
        self._numpy, self._python = _numpy_state(), _PYTHON.getstate()
        alone = threading.active_count() == 1
        self._watching = self._thorough and not alone and sys.getprofile() is None
        self._ours = alone or (self._thorough and not self._watching)
        if self._watching:
            sys.setprofile(self._note)
        return self

    def __exit__(self, *_: object) -> None:
        if self._watching:
            sys.setprofile(None)
        drew = _numpy_state() != self._numpy, self._ours and _PYTHON.getstate() != self._python
        self.seen = tuple(itertools.compress(GLOBAL_GENERATORS, drew))

    def _note(self, frame: object, event: str, function: Any) -> None:
        if event == "c_call" and getattr(function, "__self__", None) is _PYTHON:
            self._ours = True


def _numpy_state() -> str:
    parts = _NUMPY.get_state(legacy=False)["state"].values()
    return str([np.ravel(part)[:4].tolist() for part in parts])
