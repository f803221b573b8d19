"""An agent whose values are approximate, and which so finds out by simulation what it earns."""

import functools
from collections.abc import Callable
from typing import Any

from edp_gym.certificates.at_start import StartCertificate
from edp_gym.certificates.certifying import own_stream
from edp_gym.certificates.simulated import bounds_at_start, overclaim
from edp_gym.errors import ModelError, warn
from edp_gym.learning.agent import Agent, Budget


class NoCertificateError(ModelError, AttributeError):
    pass


class BoundedAgent(Agent):
    _env: Any = None

    @functools.cached_property
    def certificate(self) -> StartCertificate:
        """Bounds from the start. They are simulated on first use, and saved from then on."""
        if self._env is None:
            raise NoCertificateError(
                "This agent was saved before its certificate was made. Load it with its env."
            )
        found = bounds_at_start(self._env, self, self, self._criterion, 0.05, own_stream(self.seed))
        self.keep_certificate(found)
        return found

    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        def learnt() -> bool:
            self._drop_certificate()
            return go_on()

        super()._run(goal, learnt)  # type: ignore[safe-super]

    def _check_the_claim(self, most: int, cure: str) -> None:
        """Warn if up to `most` simulated steps show that the values promise too much."""
        if found := overclaim(self._env, self, self._criterion, most, own_stream(self.seed)):
            claim, score, margin = found
            warn(
                f"{type(self).__name__}'s values claim {claim:.4g} from the start, but its policy "
                f"earns {score:.4g} ± {margin:.2g} when simulated. {cure}"
            )
