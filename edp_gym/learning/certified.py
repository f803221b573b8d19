"""How an agent holds a certificate: saved with it, and dropped once it no longer applies."""

import dataclasses
import functools
from typing import Any

from edp_gym.certificates.certificate import Certificate
from edp_gym.certificates.start_certificate import StartCertificate
from edp_gym.errors import ModelError
from edp_gym.learning.saving import Saveable


class NoCertificateError(ModelError, AttributeError):
    pass


class Certified(Saveable):
    """Holds an agent's certificate. A user's own `certificate` attribute is left alone."""

    _certificate: Certificate | StartCertificate | None = None

    @functools.cached_property
    def certificate(self) -> Any:
        raise NoCertificateError(
            "This agent has no certificate. Only solve gives one, and it is dropped when the agent "
            "learns on or is loaded with a changed problem. Use solve, or certify(env, agent)."
        )

    def keep_certificate(self, found: Certificate | StartCertificate) -> None:
        vars(self)["certificate"] = self._certificate = found

    def _drop_certificate(self) -> None:
        if self._certificate is not None:
            self._certificate = None
            vars(self).pop("certificate", None)

    def _state(self) -> dict[str, Any]:
        found = self._certificate
        return super()._state() | ({"certificate": dataclasses.asdict(found)} if found else {})

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        if "certificate" not in self._saved_names() and (saved := state.get("certificate")):
            parts: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in saved.items()}
            self.keep_certificate((Certificate if "lower" in saved else StartCertificate)(**parts))
