"""Makes sure that the samples an agent keeps all come from one problem."""

from abc import abstractmethod
from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.errors import warn
from edp_gym.learning.agent import Agent
from edp_gym.models.model import Model
from edp_gym.simulation.simulator import BatchSimulator


class KeepsSamples(Agent):
    """An agent that drops its samples, with a warning, if the model changes between `learn` calls.

    In one process any change to a step function's code or values counts. Across processes, and
    for envs, the model must repeat the transitions that it gave under some fixed noise.
    """

    model: Any
    _behaviour: Floats | None = None
    _probed: Ints | None = None
    _fingerprint: str | None = None

    @property
    def _sampled(self) -> Model | BatchSimulator:
        """What the samples come from."""
        return self.model  # type: ignore[no-any-return]

    @abstractmethod
    def _forget(self) -> None:
        """Drop the samples, and all that rests on them."""

    def _begin(self) -> None:
        super()._begin()
        changed = self._fingerprint not in (None, self._sampled.fingerprint())
        if self._probed is None:
            self._probed = self._sampled.pairs_to_probe()
        before, self._behaviour = self._behaviour, self._sampled.behaviour(self._probed)
        if before is not None and self._behaviour is not None:
            changed |= before.shape != self._behaviour.shape or not np.allclose(
                before, self._behaviour, rtol=1e-9, atol=1e-12, equal_nan=True
            )
        if changed and self.iterations:
            self._forget()
            self.converged = False
            warn(
                "The problem has changed since this agent drew its samples, so it drops them and "
                "starts afresh. To keep an agent for each version, save it before the change."
            )

    def _finish_learning(self) -> None:
        """Take the fingerprint now, so that what a Python step caches as it runs is no change."""
        self._fingerprint = self._sampled.fingerprint()

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"behaviour": self._behaviour, "probed": self._probed}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._behaviour, self._probed = state.get("behaviour"), state.get("probed")
