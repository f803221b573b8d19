"""The paper's newsvendor: its ordering rule, its Bellman operator and a reference solution."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.operators.expectation import Chain, Expectation
from edp_gym.bellman.operators.piecewise import Piecewise, window_minimum
from edp_gym.errors import ModelError, warn
from edp_gym.models.noise import Noise, NoiseSource


class OrderRule(NamedTuple):
    """From `edges[k]` to `edges[k + 1]`, order up to `targets[k]`, or as near as orders allow.

    So −∞ orders nothing, and +∞ orders the most, which is the distance between the outer edges.
    """

    edges: Floats
    targets: Floats

    @classmethod
    def from_pieces(cls, edges: Floats, targets: Floats) -> "OrderRule":
        """Join neighbours that act alike. Differences of a millionth of the range are rounding."""
        most = edges[-1] - edges[0]
        slack = 1e-6 * most

        def joined(edges: Floats, targets: Floats) -> tuple[Floats, Floats]:
            first = np.flatnonzero(np.append(True, targets[1:] != targets[:-1]))
            return np.append(edges[first], edges[-1]), targets[first]

        edges, targets = joined(edges, targets)
        wide = np.diff(edges) > min(slack, np.diff(edges).max() / 2)
        edges = np.concatenate([edges[:1], edges[:-1][wide][1:], edges[-1:]])
        edges, targets = joined(edges, targets[wide])
        levels = np.clip(targets, edges[0], edges[-1] + most)
        for level in [*levels[np.isfinite(targets)][:1], levels[0]]:
            ends = np.stack([edges[:-1], edges[1:]])
            gaps = np.clip(targets - ends, 0, most) - np.clip(level - ends, 0, most)
            if np.abs(gaps).max() <= 4 * slack:
                return cls(edges[[0, -1]], np.array([level if level > edges[0] else -np.inf]))
        return cls(edges, targets)

    def __call__(self, levels: Any) -> Floats:
        """The order at each level."""
        piece = self.edges[1:-1].searchsorted(levels, side="right")
        return np.asarray(np.clip(self.targets[piece] - levels, 0, self.max_order))

    @property
    def max_order(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def order_up_to(self) -> float | None:
        """The order-up-to level S, if the order is S − x, up to its cap, at every x below S."""
        simple = len(self.targets) == 1 and np.isfinite(self.targets[0])
        return float(self.targets[0]) if simple else None

    def __str__(self) -> str:
        if (level := self.order_up_to) is not None:
            capped = level - self.edges[0] > self.max_order
            cap = f", but by at most {self.max_order:,.6g} at a time" if capped else ""
            return f"Order up to {level:,.6g}{cap}."
        if len(self.targets) == 1:
            return "Never order."
        ends = {-np.inf: "order nothing", np.inf: f"order {self.max_order:,.6g}"}
        parts = [
            f"from {low:,.6g} to {high:,.6g}, {ends.get(target, f'order up to {target:,.6g}')}"
            for low, high, target in zip(self.edges, self.edges[1:], self.targets, strict=False)
        ]
        return f"Not order-up-to. With a stock {'; '.join(parts)}."


_ROUNDING = 1e-14


class NewsvendorBackup(NamedTuple):
    cost_to_go: Piecewise
    rule: OrderRule
    pruning_error: float


@dataclasses.dataclass(frozen=True)
class NewsvendorModel:
    """At level x, order q and pay c·q + max(h·x, −b·x). The next level is x + q − D, truncated."""

    order_cost: float
    holding_cost: float
    backorder_cost: float
    min_level: float
    max_level: float

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            low = 0 if name.endswith("cost") else -np.inf
            object.__setattr__(self, name, validation.number(name, value, low))
        if self.min_level >= self.max_level:
            raise ModelError(
                f"min_level must be below max_level, but they are {self.min_level:g} and "
                f"{self.max_level:g}. A negative level is a backlog."
            )

    @property
    def max_order(self) -> float:
        return self.max_level - self.min_level

    @property
    def level_cost(self) -> Piecewise:
        """max(h·x, −b·x), which is also the paper's v⁰."""
        x = np.unique(np.clip([-np.inf, 0, np.inf], self.min_level, self.max_level))
        return Piecewise(x, self.cost(x, 0))

    @property
    def reward_range(self) -> tuple[float, float]:
        return -self.order_cost * self.max_order - float(self.level_cost.y.max()), 0.0

    def cost(self, level: Any, order: Any) -> Any:
        keeping = np.maximum(self.holding_cost * level, -self.backorder_cost * level)
        return self.order_cost * order + keeping

    def checked_levels(self, levels: Any) -> Floats:
        """Levels within the limits. One that float32 has rounded past them is moved back."""
        levels = validation.finite_array("The level", levels)
        inside = np.clip(levels, self.min_level, self.max_level)
        if (outside := np.abs(levels - inside) > 1e-6 * np.abs(inside)).any():
            raise ModelError(
                f"The level {levels[outside][0]:g} is outside the limits, {self.min_level:g} to "
                f"{self.max_level:g}. Widen min_level and max_level."
            )
        return np.asarray(inside)

    def warn_if_limits_decide(self, rule: OrderRule, demands: Floats, gamma: float) -> None:
        """Warn if truncation, which forgives a backlog, has displaced the critical fractile.

        `demands` are equally likely.
        """
        saved = gamma * self.backorder_cost - (1 - gamma) * self.order_cost
        if saved <= 0:
            return
        fractile = saved / gamma / (self.backorder_cost + self.holding_cost)
        best = float(np.quantile(demands, fractile, method="hazen"))
        usual = float(np.clip(best - demands.mean(), self.min_level, self.max_level))
        level = usual + order if (order := float(rule(usual))) else self.min_level
        clipped = (level - demands < self.min_level) | (level - demands > self.max_level)
        if clipped.mean() > 0.05 and abs(level - best) > 0.25 * np.std(demands):
            warn(
                f"The limits of {self.min_level:g} to {self.max_level:g} decide this policy. With "
                f"none, it would order up to {best:.4g}. Widen min_level and max_level."
            )

    def backup(
        self, cost_to_go: Piecewise, demands: Noise, gamma: float, prune: float
    ) -> NewsvendorBackup:
        """v(x) ← L(x) − c·x + the least G(y) over x ≤ y ≤ x + q_max.

        Here y = x + q, and G(y) = c·y + γ·mean of v(ψ(y − D)). A `Piecewise` is constant beyond
        its ends, which is the truncation ψ.
        """
        low, high = self.min_level, self.max_level
        future = cost_to_go.averaged(demands.points[:, 0], demands.weights)
        future = future.between(low, high + self.max_order)
        size = float(np.abs(cost_to_go.y).max()) + self.order_cost * max(-low, high)
        # A slight slope breaks ties towards the smaller order, so that rounding does not.
        tilt = 1e-9 * size / self.max_order
        g = Piecewise(future.x, gamma * future.y).tilted(self.order_cost + tilt)
        # Local minima are spared, so that pruning does not move the order-up-to level.
        g, error = g.pruned(max(0.9 * prune, _ROUNDING * size), spare_minima=True)
        pieces, targets = window_minimum(g, low, high)
        least, _ = window_minimum(g.tilted(-tilt), low, high)
        least, more = least.pruned(max(0.1 * prune, _ROUNDING * size))
        values = least.tilted(-self.order_cost).plus(self.level_cost)
        return NewsvendorBackup(values, OrderRule.from_pieces(pieces.x, targets), error + more)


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
