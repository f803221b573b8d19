"""The paper's newsvendor problem, in costs, and its Bellman operator."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, warn
from edp_gym.models.newsvendor.order_rule import OrderRule
from edp_gym.models.noise import Noise
from edp_gym.operators.piecewise import Piecewise, window_minimum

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
