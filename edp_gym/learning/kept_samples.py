"""Detects that a problem has changed, so that an agent never mixes the samples of two."""

import dataclasses

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.models.model import Model
from edp_gym.models.simulation.simulator import BatchSimulator


@dataclasses.dataclass
class ChangeDetector:
    """In one process, any change to a step function's code or values counts.

    Across processes, and for envs, the model must repeat its transitions under some fixed noise.

    Attributes:
        probed, behaviour: some state-action pairs, and a summary of their transitions.
        fingerprint: of the step function, at the end of the last `learn`.
    """

    probed: Ints | None = None
    behaviour: Floats | None = None
    fingerprint: str | None = None

    def has_changed(self, source: Model | BatchSimulator) -> bool:
        if self.probed is None:
            self.probed = source.pairs_to_probe()
        changed = self.fingerprint not in (None, source.fingerprint())
        before, self.behaviour = self.behaviour, source.behaviour(self.probed)
        if changed or before is None or self.behaviour is None:
            return changed
        return before.shape != self.behaviour.shape or not np.allclose(
            before, self.behaviour, rtol=1e-9, atol=1e-12, equal_nan=True
        )
