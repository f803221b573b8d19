"""The time that is left of `max_seconds`. Without that, nothing here reads the clock."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_due = contextvars.ContextVar("due", default=math.inf)
_cuts = contextvars.ContextVar("cuts", default=False)


class OutOfTimeError(BaseException):
    """Like Ctrl-C, it passes the handlers that blame a failure on the user's code."""


def seconds_left() -> float:
    return math.inf if (due := _due.get()) == math.inf else max(due - time.monotonic(), 0.0)


def has_passed() -> bool:
    return not seconds_left()


@contextlib.contextmanager
def within(seconds: float, cuts: bool = False) -> Iterator[None]:
    """`cuts` makes `check` end the block, for work that can be given up whole."""
    due = _due.set(min(_due.get(), time.monotonic() + seconds)), _cuts.set(cuts)
    try:
        yield
    finally:
        _due.reset(due[0])
        _cuts.reset(due[1])


def share(fraction: float, cuts: bool = False) -> contextlib.AbstractContextManager[None]:
    return within(fraction * seconds_left(), cuts)


def check() -> None:
    if _cuts.get() and has_passed():
        raise OutOfTimeError
