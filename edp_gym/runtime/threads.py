"""Spreads a kernel over threads. Each item is computed alone, so results ignore their number.

Plain threads over GIL-free kernels compile faster than `numba.prange`, pass exceptions on, survive
a fork, and let Ctrl-C through between slices.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# In transitions. Below the first, waking a thread costs more than it saves. The second trades
# overhead for each slice against the delay of Ctrl-C.
_MIN_THREAD_WORK, _MAX_SLICE_WORK = 100_000, 20_000_000


def in_threads(run: Callable[[int, int], object], items: int, work: float) -> None:
    """Call `run(start, stop)` on slices that cover `range(items)`."""
    if work < 2 * _MIN_THREAD_WORK:
        run(0, items)
        return
    import numba

    threads = min(numba.get_num_threads(), int(work // _MIN_THREAD_WORK))
    balanced = threads * min(8, 1 + int(work // (20 * _MIN_THREAD_WORK)))
    slices = min(items, max(balanced, int(work // _MAX_SLICE_WORK)))
    pending = iter(range(slices))
    failures: dict[int, BaseException] = {}

    def worker() -> None:
        for k in pending:
            try:
                run(items * k // slices, items * (k + 1) // slices)
            except BaseException as error:
                failures[k] = error
            if failures:
                return

    futures = [_pool().submit(worker) for _ in range(threads - 1)]
    try:
        worker()
    except KeyboardInterrupt as interrupt:
        failures[-1] = interrupt
    for future in futures:
        if not future.cancel():
            future.result()
    if failures:
        raise failures[min(failures)]


def parallel_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """A parallel map, in order, for items that are each worth a thread."""
    results: list[Any] = [None] * len(items)

    def run(first: int, stop: int) -> None:
        results[first:stop] = map(function, items[first:stop])

    in_threads(run, len(items), len(items) * 20 * _MIN_THREAD_WORK * (len(items) > 1))
    return results


def one_blas_thread(scipy_too: bool = True) -> Any:
    """A context with one BLAS thread. Its rounding depends on their number, and can flip ties."""
    return _blas(scipy_too).limit(limits=1)


@functools.cache
def _blas(scipy_too: bool) -> Any:
    if scipy_too:
        import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)

    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _pool() -> ThreadPoolExecutor:
    import numba

    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="edp-gym")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
