"""Forecasts the cost of a proof, and says if it will take long. No result depends on it."""

import math
import time
from typing import NamedTuple

from edp_gym.models.model import Model
from edp_gym.models.step_model import StepModel
from edp_gym.progress import report

# The seconds of remaining work that are worth a message.
LONG = 60.0
# A quicker round says little of the pace, since its time is mostly overhead.
_MIN_ROUND_SECONDS = 1.0
# While bounds come off their trivial values they fall more steeply than this, which cannot last.
_MAX_POWER = 1.2


class _Round(NamedTuple):
    samples: int
    gap: float
    clock: float


class Forecast:
    """Extrapolates the gap as a power of the samples, fitted between −1 and −½."""

    def __init__(self, model: Model) -> None:
        self._model, self._rounds, self._reported = model, list[_Round](), 0.0

    def review(self, samples: int, budget: float, gap: float, goal: float) -> None:
        """Record a round's start. Print a forecast if it is long, and again if it grows 5-fold."""
        self._rounds.append(now := _Round(samples, gap, time.monotonic()))
        if len(self._rounds) < 3 or not 0 < goal < gap < math.inf:
            return
        last = self._rounds[-2]  # never the first, which compiles
        if now.clock - last.clock < _MIN_ROUND_SECONDS or samples == last.samples:
            return
        pace, power = (samples - last.samples) / (now.clock - last.clock), self._power(now)
        if power > _MAX_POWER:
            return
        power = min(power, 1)
        needed = samples * min(gap / goal, 1e100) ** (1 / power)
        if min(needed - samples, budget) > LONG * pace and needed > 5 * self._reported:
            self._reported, reach = needed, gap * (1 + LONG * pace / samples) ** -power
            report(
                f"A gap of {goal:g} looks to need about {needed:.0e} samples, or "
                f"{_duration((needed - samples) / pace)} more. About {reach:.2g} is within a "
                f"minute's reach. {self._alternative()}".strip()
            )

    def _power(self, now: _Round) -> float:
        earlier = [one for one in self._rounds if 0 < 3 * one.samples <= now.samples]
        if not earlier or not now.gap < earlier[-1].gap:
            return 0.5 if earlier else math.inf
        fall = math.log(earlier[-1].gap / now.gap) / math.log(now.samples / earlier[-1].samples)
        return max(fall, 0.5)

    def _alternative(self) -> str:
        if not isinstance(self._model, StepModel):
            return "Without epsilon, solve is exact if the env's draws are discrete."
        enumerable = self._model.exact_cost.is_small(self._model.compiled, sweeps=1)
        return "Without epsilon, solve finds the exact answer here." * enumerable


def _duration(seconds: float) -> str:
    for unit, size in (("years", 3.156e7), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
