"""Autotuning between two bit-identical kernels, so that no result depends on the timings."""

import math
import time
from collections.abc import Callable
from typing import TypeAlias

Run: TypeAlias = Callable[[int, int], object]
# In transitions: the work after which a second compilation is likely to pay, and the size of a
# benchmark, which trades timing noise against wasted work.
_TUNE_AFTER, _BENCHMARK_WORK = 5e7, 3e5


class Autotuner:
    """Picks the faster of two kernels by timing, since that depends on the step and the CPU."""

    def __init__(self) -> None:
        self._work, self.challenger_won = 0.0, False

    def winner(self, default: Run, challenger: Callable[[], Run], items: int, work: float) -> Run:
        """The faster kernel on a slice of the `items`. `challenger` is built only when needed."""
        before, self._work = self._work, self._work + work
        if before <= _TUNE_AFTER < self._work:
            size = min(math.ceil(items * _BENCHMARK_WORK / work), items)
            bounds, runs = ((items - size) // 2, (items + size) // 2), (default, challenger())
            timings = [[_seconds(run, *bounds) for run in runs] for _ in range(4)]
            default_time, challenger_time = map(min, zip(*timings, strict=True))
            self.challenger_won = challenger_time < 0.95 * default_time
        return challenger() if self.challenger_won else default


def _seconds(run: Run, start: int, stop: int) -> float:
    began = time.perf_counter()
    run(start, stop)
    return time.perf_counter() - began
