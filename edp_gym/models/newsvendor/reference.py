"""The reference solution of the newsvendor: its true demand distribution, on a fine grid."""

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.models.newsvendor.model import NewsvendorModel
from edp_gym.models.noise import NoiseSource
from edp_gym.operators.expectation import Chain, Expectation

# More grid steps lower the discretisation error, and slow each backup.
_FEWEST_STEPS, _MOST_STEPS, _STEPS_IN_A_DEMAND = 8000, 200_000, 400


class GridReference(Expectation):
    """The discretised newsvendor, in rewards. State k is `levels[k]`; action j orders j · `step`.

    There are at least 8,000 steps between the limits, and 400 in a typical demand.
    """

    can_terminate = False

    def __init__(self, problem: NewsvendorModel, demand: NoiseSource) -> None:
        points, weights = demand.support or demand.strata(2**16)
        typical = float((np.abs(points) * weights).sum()) or problem.max_order
        wanted = _STEPS_IN_A_DEMAND * problem.max_order / typical
        steps = int(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS))
        self.problem, self.step = problem, problem.max_order / steps
        self.levels = np.linspace(problem.min_level, problem.max_level, steps + 1)
        self.feasible = np.broadcast_to(True, (steps + 1, steps + 1))
        # Each demand is shared between the two nearest multiples of the step.
        below, share = np.divmod(np.clip(points / self.step, -steps, 2 * steps), 1)
        first, size = int(below.min()), int(np.ptp(below)) + 2
        offsets = below.astype(int) - first
        masses = np.bincount(offsets, weights * (1 - share), size)
        masses += np.bincount(offsets + 1, weights * share, size)
        self._reached = np.clip(np.arange(1 - first - size, 2 * steps + 1 - first), 0, steps)
        self._length = 4096 * -(-len(self._reached) // 4096)
        self._spectrum = np.fft.rfft(masses, self._length)

    def expected(self, values: Floats) -> Floats:
        """E v(ψ(y − D)), for y from the lowest level to the highest plus the largest order."""
        product = np.fft.rfft(values[self._reached], self._length) * self._spectrum
        return np.fft.irfft(product)[: len(self._reached)][1 - 2 * len(values) :]

    def action_values(self, values: Floats, gamma: float) -> Floats:
        future = np.lib.stride_tricks.sliding_window_view(self.expected(values), len(values))
        orders = self.levels - self.levels[0]
        return np.asarray(gamma * future - self.problem.cost(self.levels[:, None], orders))

    def greedy_backup(self, values: Floats, gamma: float) -> tuple[Floats, Ints]:
        last = len(values) - 1
        gain = gamma * self.expected(values)
        gain -= self.problem.order_cost * self.step * np.arange(len(gain))
        below, above = (
            last - _running_argmax(gain[last::-1])[::-1],
            last + _running_argmax(gain[last:]),
        )
        policy = np.where(gain[below] >= gain[above], below, above) - np.arange(last + 1)
        return self.chain(policy).backup(values, gamma), policy

    def chain(self, policy: Ints) -> Chain:
        return _GridChain(self, policy)


def _running_argmax(gain: Floats) -> Ints:
    records = np.where(gain == np.maximum.accumulate(gain), np.arange(len(gain)), 0)
    return np.maximum.accumulate(records)


class _GridChain(Chain):
    def __init__(self, grid: GridReference, policy: Ints) -> None:
        self._grid, self._stocked = grid, policy + np.arange(len(policy))
        self._costs = grid.problem.cost(grid.levels, policy * grid.step)

    def backup(self, values: Floats, gamma: float) -> Floats:
        return np.asarray(gamma * self._grid.expected(values)[self._stocked] - self._costs)
