"""The samples that a proof rests on."""

import functools
from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.operators.sampled import Transitions
from edp_gym.models.model import Model
from edp_gym.models.pools import TransitionPool

# The rows of `SampleStore.trace`. SQUARES and MAX_CHANGE are of the changes between draws.
ORIGIN, TOTAL, LAST, LOWEST, HIGHEST, SQUARES, MAX_CHANGE = range(7)
# The most draws of a pair in one set: finer strata against more memory.
_MAX_BATCH = 2**18


class SampleStore:
    """All samples and the held-out ones. Each round's counts are chosen before it is drawn.

    Attributes:
        pool: every sample.
        held_out: those of the current epoch, drawn since `fix` was last called.
        trials: the number of epochs so far.
        reference: the values that were then fixed.
        trace: by state-action pair, running statistics of r + γ·reference(s′) in the held-out
            draws. They are relative to ORIGIN, which also stands for the draw before the first.
    """

    def __init__(self, model: Model, gamma: float) -> None:
        self.model, self.gamma, self.trials = model, gamma, 0
        self.pool = TransitionPool(model)
        self._begin(np.zeros(model.n_states))

    def fix(self, reference: Floats) -> None:
        """Hold out the samples to come. They are independent of all that is chosen now."""
        self._begin(reference)
        self.trials += 1

    def _begin(self, reference: Floats) -> None:
        self.held_out, self.reference = TransitionPool(self.model), reference
        self.trace = np.zeros((7, self.model.feasible.size))
        if len(self.pool.following):
            guesses = self.pool.expectation().action_values(reference, self.gamma).ravel()
            self.trace[ORIGIN] = np.where(np.isfinite(guesses), guesses, 0)

    def draw(self, counts: Ints, rng: np.random.Generator) -> None:
        """Draw each pair so many times. Pairs with equal counts use common random numbers."""
        while counts.any():
            now, trace = np.minimum(counts, _MAX_BATCH), self.trace.copy()
            groups = [
                (np.flatnonzero(now == n), self.model.draw_in_order(n, rng))
                for n in np.unique(now[now > 0]).tolist()
            ]
            self.pool.add_groups(
                groups, self.held_out, functools.partial(self._update_trace, trace)
            )
            self.trace, counts = trace, counts - now

    def _update_trace(self, trace: Floats, pairs: Ints, drawn: Transitions, counts: Floats) -> None:
        ahead = np.where(drawn.terminated, 0, (self.gamma * self.reference)[drawn.following])
        z = drawn.rewards + ahead - trace[ORIGIN, pairs, None]
        changes = np.diff(z, prepend=trace[LAST, pairs, None])
        trace[TOTAL, pairs] += (z * counts).sum(axis=1)
        trace[SQUARES, pairs] += (changes**2).sum(axis=1)
        trace[MAX_CHANGE, pairs] = np.maximum(trace[MAX_CHANGE, pairs], np.abs(changes).max(axis=1))
        trace[LOWEST, pairs] = np.minimum(trace[LOWEST, pairs], z.min(axis=1))
        trace[HIGHEST, pairs] = np.maximum(trace[HIGHEST, pairs], z.max(axis=1))
        trace[LAST, pairs] = z[:, -1]

    def state_dict(self) -> dict[str, Any]:
        pools = {"pool": self.pool.state_dict(), "held_out": self.held_out.state_dict()}
        return pools | {name: getattr(self, name) for name in ("trials", "reference", "trace")}

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        """Restore the samples. Formats before version 3 have no trace, so none is held out."""
        self.pool.load_state_dict(progress["pool"])
        self.trials = progress["trials"]
        if "trace" in progress:
            self.held_out.load_state_dict(progress["held_out"])
            self.reference, self.trace = progress["reference"], progress["trace"]
