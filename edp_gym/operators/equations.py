"""The linear equations of a chain, and the choice between elimination and a Krylov method.

Work is counted in the entries of a sweep, and never timed, so that the choice is the same on any
machine.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.compiler.threads import one_blas_thread

# Krylov steps: the fewest of any use, those before a reordering is priced, and the most.
_FEWEST, _FIRST, _MOST = 4, 30, 3000
# Relative values are corrected under this discount, which makes their equations regular.
_ALMOST_ONE = 1 - 1e-11


class Equations:
    """x = b + γ·P·x. Krylov steps are tried until they have cost half of what elimination would.

    Args:
        moves: P, as a SciPy CSR matrix. A small one may be a NumPy array, which needs no SciPy.
        labels: groups of states, within each of which a constant residual does not matter. 0
            stands for one group of all.
        paid: for the elimination of a like chain. At up to twice that, no steps are tried.

    Attributes:
        price: of elimination, as far as that is known.
        work: done so far.
    """

    def __init__(
        self, moves: Any, gamma: float, labels: Ints | int | None = None, paid: float = 0.0
    ) -> None:
        self._moves = moves * (gamma if labels is None else min(gamma, _ALMOST_ONE))
        self._labels, self.paid, self.work, self._priced = labels, paid, 0.0, False
        self._factors: Callable[[Floats], Floats] | None = None
        self._swept: Callable[[Floats], Floats] | None = None
        if isinstance(moves, np.ndarray):
            system, self.price = np.eye(len(moves)) - self._moves, 0.0
            self._factors = functools.partial(np.linalg.solve, system)
        else:
            from edp_gym.operators import elimination

            self.price, self._factorise = elimination.as_numbered(self._moves)

    def centred(self, x: Floats) -> Floats:
        if not isinstance(labels := self._labels, np.ndarray):
            return x if labels is None else x - x.mean()
        return x - (np.bincount(labels, x) / np.bincount(labels))[labels]

    def correction(self, residual: Floats, share: float) -> Floats:
        """What to add to x, to leave about `share` of its residual. Callers must check that."""
        right, found = self.centred(residual), np.zeros(len(residual))
        singular = contextlib.suppress(np.linalg.LinAlgError)
        with one_blas_thread(scipy_too=self.price > 0), np.errstate(all="ignore"), singular:
            if right.any() and not self._factors:
                found, done = self._iterate(right, share)
                if not done and self.price < np.inf:
                    self.paid, self.work = self.price, self.work + self.price
                    self._factors = self._factorise()
            found = self._factors(right) if self._factors else found
        return self.centred(found)

    def _iterate(self, right: Floats, share: float) -> tuple[Floats, bool]:
        found, each = np.zeros(len(right)), 5 * self._moves.nnz + 35 * len(right) + 60_000
        while (steps := int(min((self.price / 2 - self.work) / each, _MOST))) >= _FEWEST:
            from edp_gym.operators import krylov

            if not self._priced and (self.paid or self.work >= _FIRST * each):
                self._price_reordering()
                continue
            if self.price < 2 * self.paid:
                break
            self._swept = self._swept or krylov.gauss_seidel(self._moves)
            steps, left_side = steps if self._priced else min(steps, _FIRST), self._left_side
            found, done, taken = krylov.improved(found, left_side, right, self._swept, share, steps)
            self.work += (taken if done else steps) * each
            if done or steps == _MOST:
                return found, done
        if not self._priced and self.price > 10 * _FEWEST * each:
            self._price_reordering()
        return found, False

    def _price_reordering(self) -> None:
        from edp_gym.operators import elimination

        other, self._priced = elimination.reordered(self._moves), True
        if other.work < self.price:
            self.price, self._factorise = other

    def _left_side(self, x: Floats) -> Floats:
        return self.centred(x - self._moves @ x)
