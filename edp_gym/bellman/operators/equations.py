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
from edp_gym.runtime.threads import one_blas_thread

# Krylov steps: the fewest of any use, and the most.
_MIN_STEPS, _MAX_STEPS = 4, 3000
# Relative values are corrected under this discount, which makes their equations nonsingular.
# Nearer to 1 means less bias, but worse conditioning.
_ALMOST_ONE = 1 - 1e-11


class Equations:
    """Solves x = b + γ·P·x, by Krylov steps until they have cost half of what elimination would.

    Args:
        moves: P, as a SciPy CSR matrix. A small one may be a NumPy array, which needs no SciPy.
        labels: groups of states, within each of which a constant residual does not matter. 0
            stands for one group of all.
        last_cost: of eliminating a similar chain. At up to twice that, no steps are tried.

    Attributes:
        cost: of elimination, as estimated.
        work: done so far.
    """

    def __init__(
        self, moves: Any, gamma: float, labels: Ints | int | None = None, last_cost: float = 0.0
    ) -> None:
        self._moves = moves * (gamma if labels is None else min(gamma, _ALMOST_ONE))
        self._labels, self.last_cost, self.work = labels, last_cost, 0.0
        self._factors: Callable[[Floats], Floats] | None = None
        self._preconditioner: Callable[[Floats], Floats] | None = None
        if isinstance(moves, np.ndarray):
            system, self.cost = np.eye(len(moves)) - self._moves, 0.0
            self._factors = functools.partial(np.linalg.solve, system)
        else:
            from edp_gym.bellman.operators import linear_solvers

            self.cost, self._factorise = linear_solvers.plan(self._moves)

    def centred(self, x: Floats) -> Floats:
        if not isinstance(labels := self._labels, np.ndarray):
            return x if labels is None else x - x.mean()
        return x - (np.bincount(labels, x) / np.bincount(labels))[labels]

    def correction(self, residual: Floats, share: float) -> Floats:
        """What to add to x, to leave about `share` of its residual. Callers must check that."""
        right, change = self.centred(residual), np.zeros(len(residual))
        singular = contextlib.suppress(np.linalg.LinAlgError)
        with one_blas_thread(scipy_too=self.cost > 0), np.errstate(all="ignore"), singular:
            if right.any() and not self._factors:
                change, done = self._iterate(right, share)
                if done:
                    self.last_cost = 0.0
                elif self.cost < np.inf:
                    self.last_cost, self.work = self.cost, self.work + self.cost
                    self._factors = self._factorise()
            change = self._factors(right) if self._factors else change
        return self.centred(change)

    def _iterate(self, right: Floats, share: float) -> tuple[Floats, bool]:
        from edp_gym.bellman.operators import linear_solvers

        x, step_cost = np.zeros(len(right)), 3 * self._moves.nnz + 14 * len(right) + 30_000
        steps = int(min((self.cost / 2 - self.work) / step_cost, _MAX_STEPS))
        if steps < _MIN_STEPS or self.cost < 2 * self.last_cost:
            return x, False
        self._preconditioner = self._preconditioner or linear_solvers.incomplete_lu(self._moves)
        x, done, taken = linear_solvers.improved(
            x, self._left_side, right, self._preconditioner, share, steps
        )
        self.work += (taken if done else steps) * step_cost
        return x, done

    def _left_side(self, x: Floats) -> Floats:
        return self.centred(x - self._moves @ x)
