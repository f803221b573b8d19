"""Chooses by trial between two kernels that give the same bits, so no result depends on a clock."""

import math
import time
from collections.abc import Callable
from typing import TypeAlias

Run: TypeAlias = Callable[[int, int], object]
# In transitions: the work after which a second compilation is likely to pay, and that of a trial.
WORTH_A_TRIAL, _TRIAL = 5e7, 3e5


class Autotuner:
    """Which is quicker depends on the user's code and on the processor, in ways hard to foresee."""

    def __init__(self) -> None:
        self._work, self.challenger_won = 0.0, False

    def winner(self, usual: Run, challenger: Callable[[], Run], items: int, work: float) -> Run:
        """Each runs on a slice of the `items`. The challenger is made only when it is needed."""
        before, self._work = self._work, self._work + work
        if before <= WORTH_A_TRIAL < self._work:
            size = min(math.ceil(items * _TRIAL / work), items)
            some, runs = ((items - size) // 2, (items + size) // 2), (usual, challenger())
            laps = [[_seconds(run, *some) for run in runs] for _ in range(4)]
            usually, now = map(min, zip(*laps, strict=True))
            self.challenger_won = now < 0.95 * usually
        return challenger() if self.challenger_won else usual


def _seconds(run: Run, start: int, stop: int) -> float:
    began = time.perf_counter()
    run(start, stop)
    return time.perf_counter() - began
