"""The clock of a run."""

import contextlib
import time
from collections.abc import Callable, Iterator

from numba.core import event

from edp_gym.compiler import startup
from edp_gym.compiler.kernels import seconds_in_python


@contextlib.contextmanager
def stopwatch() -> Iterator[Callable[[], float]]:
    """Seconds, which stand still while a kernel is compiled or loaded, or runs in Python instead.

    Otherwise that would count against whichever run came first in each process.
    """
    startup.start()
    listener = event.TimingListener()
    with event.install_listener("numba:compiler_lock", listener):
        yield (
            lambda: (
                time.perf_counter()
                - seconds_in_python()
                - (listener.duration if listener.done else 0)
            )
        )
