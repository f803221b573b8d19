"""The clock of a run."""

import contextlib
import time
from collections.abc import Callable, Iterator

from numba.core import event


@contextlib.contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Seconds, which stand still while Numba compiles a kernel or loads it from its cache.

    Otherwise that would count against whichever run came first in each process.
    """
    listener = event.TimingListener()
    with event.install_listener("numba:compiler_lock", listener):
        yield lambda: time.perf_counter() - (listener.duration if listener.done else 0)
