"""How an agent holds a certificate: saved with it, and dropped once it no longer applies."""

import dataclasses
import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from edp_gym.certificates.certificate import Certificate
from edp_gym.certificates.constrained_certificate import ConstrainedCertificate
from edp_gym.certificates.start_certificate import StartCertificate
from edp_gym.conversion.task import Task
from edp_gym.errors import ModelError
from edp_gym.learning.saving import Saveable
from edp_gym.simulation.figures import Objective


class NoCertificateError(ModelError, AttributeError):
    pass


class Certified(Saveable):
    """Holds an agent's certificate. A user's own `certificate` attribute is left alone."""

    _certificate: Certificate | StartCertificate | None = None
    _limit_prices: Mapping[str, float] = MappingProxyType({})
    _learns_lagrangian = True  # where it has prices, rather than the reward itself

    @functools.cached_property
    def certificate(self) -> Any:
        raise NoCertificateError(
            "This agent has no certificate. Only solve gives one, and it is dropped when the agent "
            "learns on or is loaded with a changed problem. Use solve, or certify(env, agent)."
        )

    @functools.cached_property
    def prices(self) -> dict[str, float]:
        """The Lagrange multiplier of each limit in `solve`'s `at_most`."""
        return dict(self._limit_prices)

    def keep_certificate(self, found: Certificate | StartCertificate) -> None:
        if isinstance(found, ConstrainedCertificate) and found.prices:
            vars(self)["prices"] = self._limit_prices = dict(found.prices)
        vars(self)["certificate"] = self._certificate = found

    def _drop_certificate(self) -> None:
        if self._certificate is not None:
            self._certificate = None
            vars(self).pop("certificate", None)

    def _state(self) -> dict[str, Any]:
        found = self._certificate
        own = {
            "certificate": found and dataclasses.asdict(found),
            "limit_prices": dict(self._limit_prices),
        }
        return super()._state() | {name: part for name, part in own.items() if part}

    @classmethod
    def _source_for(cls, env: Any, state: dict[str, Any]) -> Any:
        if cls._learns_lagrangian and (prices := state.get("limit_prices")):
            return Task.of(env).with_objective(Objective.priced(prices, prices.values()))
        return env

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._limit_prices = state.get("limit_prices", {})
        if "certificate" not in self._saved_names() and (saved := state.get("certificate")):
            parts: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
            kind = ConstrainedCertificate if "limits" in saved else StartCertificate
            self.keep_certificate((Certificate if "lower" in saved else kind)(**parts))
