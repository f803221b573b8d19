"""What a fitted policy must know of the feasible actions, with its model or without."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from edp_gym.aliases import Floats, Space
from edp_gym.learning.fitting.backpropagation import SQUARED_ERROR, TrainingSet
from edp_gym.learning.fitting.network import Network, TrainingSchedule
from edp_gym.models import spaces
from edp_gym.models.simulation.branching import Branching
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.linear_constraints import onto_constraints
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import rounded, strides_of

_ROWS = 4000


class Limits(Protocol):
    """A `Branching` has these. Rows end with the time under a horizon."""

    def masks(self, rows: Floats, actions: Numbering) -> Any:
        """Whether each action is feasible in each state, or None if that is not known."""

    def box(self, rows: Floats) -> tuple[Floats, Floats]: ...

    def projected(self, rows: Floats, proposals: Floats, low: Floats, high: Floats) -> Floats: ...


@dataclasses.dataclass
class FittedLimits:
    """The bounds on actions as a function of the state, for an agent that is loaded without them.

    Attributes:
        linear: most bounds are linear, but for being clipped to the space.
        rest, unit: ``unit · rest(rows)`` is added to any that are not.
        constraints: the packed `action_constraints`, as a linear function likewise.
        is_exact: whether those were linear wherever the agent had been.
    """

    space: Space
    linear: Floats
    rest: Network | None = None
    unit: Any = None
    constraints: Floats | None = None
    is_exact: bool = True

    @classmethod
    def of(cls, limits: Branching, space: Space, rows: Floats, network: Network) -> "FittedLimits":
        """`rest` is a new network, with two outputs for each coordinate."""
        rows, lowest, highest = rows[:: 1 + len(rows) // _ROWS], *np.tile(spaces.limits(space), 2)
        ends, inputs = np.hstack(limits.box(rows)), np.column_stack([rows, np.ones(len(rows))])
        linear = np.zeros((inputs.shape[1], ends.shape[1]))
        for k, end in enumerate(ends.T):
            linear[-1, k], free = end[0], (lowest[k] < end) & (end < highest[k])
            if np.ptp(end) and free.any():
                linear[:, k] = np.linalg.lstsq(inputs[free], end[free], rcond=None)[0].round(9)
        constraints, is_exact = None, True
        if (
            packed := limits.simulator.linear_constraints(limits.untimed(States(rows)))
        ) is not None:
            constraints = np.zeros((inputs.shape[1], packed.shape[1]))
            varies, constraints[-1] = (packed != packed[0]).any(axis=0), packed[0]
            with np.errstate(invalid="ignore"):
                constraints[:, varies] = (np.linalg.pinv(inputs) @ packed[:, varies]).round(12)
            is_exact = np.allclose(_linear(rows, constraints), packed, 1e-10, 1e-10)
            constraints = constraints if is_exact else None
        errors = ends - np.hstack(cls(space, linear).box(rows))
        unit = np.abs(errors).max(axis=0)
        if not (unit := unit * (unit > 1e-6 * np.abs(ends).max(axis=0))).any():
            return cls(space, linear, None, None, constraints, is_exact)
        examples = TrainingSet(rows, errors / np.where(unit, unit, 1), 1 + 0 * ends, SQUARED_ERROR)
        network.train(examples, TrainingSchedule(3000, 3e-3, 0), np.random.default_rng(0))
        return cls(space, linear, network, unit, constraints, False)

    def masks(self, rows: Floats, actions: Numbering) -> None:
        return None

    def box(self, rows: Floats) -> tuple[Floats, Floats]:
        lowest, highest = np.tile(spaces.limits(self.space), 2)
        ends = _linear(rows, self.linear).clip(lowest, highest)
        if self.rest:
            ends = (ends + self.unit * self.rest(rows, np.float64)).clip(lowest, highest)
        low, high = np.split(rounded(ends, lowest, np.tile(strides_of(self.space), 2)), 2, axis=1)
        return low, np.maximum(low, high)

    def projected(self, rows: Floats, proposals: Floats, low: Floats, high: Floats) -> Floats:
        strides = strides_of(self.space)
        if self.constraints is None:
            return np.asarray(rounded(proposals, low, strides).clip(low, high))
        return onto_constraints(_linear(rows, self.constraints), proposals, low, high, strides)


def _linear(rows: Floats, coefficients: Floats) -> Floats:
    return np.asarray(rows @ coefficients[:-1] + coefficients[-1])
