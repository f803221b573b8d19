"""The time that is left of `max_seconds`. Without that, nothing here reads the clock.

Ctrl-C can end that time too.
"""

import contextlib
import contextvars
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

_due = contextvars.ContextVar("due", default=math.inf)
_cuts = contextvars.ContextVar("cuts", default=False)
_interrupt = contextvars.ContextVar[threading.Event | None]("interrupt", default=None)


class OutOfTimeError(BaseException):
    """Like Ctrl-C, it passes the handlers that blame a failure on the user's code."""


def seconds_left() -> float:
    if (pressed := _interrupt.get()) and pressed.is_set():
        return 0.0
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


def forecaster() -> Callable[[float], None]:
    """A `check` that is given the share of some work that is done, and gives up on it early.

    It does so once the pace since its first call shows that the rest would not fit.
    """
    first: list[float] = []

    def check_pace(done: float) -> None:
        if _cuts.get() and (left := seconds_left()) < math.inf:
            first.extend(() if first else (left, done))
            spent, gained = first[0] - left, done - first[1]
            if spent > 0.05 * first[0] and spent * (1 - done) > left * max(gained, done / 2):
                raise OutOfTimeError

    return check_pace


@contextlib.contextmanager
def deferred_interrupt(ends_time: bool = False) -> Iterator[threading.Event]:
    """The first Ctrl-C only sets the event, so that an iteration can finish. A second is raised."""
    pressed = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    token = _interrupt.set(pressed if ends_time else None)
    try:
        yield pressed
    finally:
        _interrupt.reset(token)
        signal.signal(signal.SIGINT, signal.default_int_handler)
