"""Marks a stretch of work in which none of the user's code can change.

Only a compiler can vouch that a step reads nothing but what its fingerprint covers. So a table that
Python has listed is good for one such stretch, and a small `Problem` need not be compiled for it.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_current: contextvars.ContextVar[object | None] = contextvars.ContextVar("answer", default=None)


@contextlib.contextmanager
def one_answer() -> Iterator[None]:
    token = _current.set(object())
    try:
        yield
    finally:
        _current.reset(token)


def current_answer() -> object | None:
    """An object that stands for the present stretch, if there is one."""
    return _current.get()
