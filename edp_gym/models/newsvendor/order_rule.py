"""An exact, piecewise ordering policy for a continuous inventory level."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Floats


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
