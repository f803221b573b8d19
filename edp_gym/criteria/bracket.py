"""Error bounds on a fixed point from one backup, and the stopping rule that uses them."""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Floats


class Bracket(NamedTuple):
    """One backup puts the fixed point within [values + low, values + high].

    `resolution` is the width below which rounding errors blur that. Under average reward it is
    the gain that lies in [low, high], and `values` is the next iterate.
    """

    values: Floats
    low: float
    high: float
    resolution: float
    can_terminate: bool

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def shift(self) -> float:
        """The offset to the midpoint, or 0 if episodes terminate, so terminal states stay at 0."""
        return 0.0 if self.can_terminate else (self.low + self.high) / 2

    @property
    def estimate(self) -> Floats:
        return self.values + self.shift

    @property
    def error(self) -> float:
        """A bound on ‖estimate − fixed point‖∞."""
        return max(self.high - self.shift, self.shift - self.low) + self.resolution


class StoppingRule:
    """Stops once the error is within `tolerance`, or as small as floating point allows.

    Rounding can keep iterates in a cycle a little above their resolution. So near it, the rule
    also stops when the error has not fallen for `patience` rounds.

    Attributes:
        stalled: whether the error has failed to halve in `halving` rounds.
    """

    def __init__(self, tolerance: float, patience: float, halving: float = np.inf) -> None:
        self._tolerance, self._patience, self._halving = tolerance, patience, halving
        self._least, self._waited = np.inf, 0
        self._mark, self._since, self.stalled = np.inf, 0, False

    def __call__(self, found: Bracket) -> bool:
        self._since += 1
        if found.error < self._mark / 2:
            self._mark, self._since = found.error, 0
        self.stalled = self._since > self._halving
        self._waited = 0 if found.error < self._least else self._waited + 1
        self._least = min(self._least, found.error)
        floor = 1000 if self._waited > self._patience else 4
        return found.error <= max(self._tolerance, floor * found.resolution)
