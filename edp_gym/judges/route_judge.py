"""The judge of a run that `solve` chose, whose certificate is its score."""

import math

from edp_gym.certificates.at_start import StartCertificate
from edp_gym.certificates.routes import Route
from edp_gym.judges.judge import Judge, Scores
from edp_gym.learning.agent import Agent


class RouteJudge(Judge):
    def __init__(self, route: Route) -> None:
        self._route = route

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        if not thorough:
            return {}
        found = self._route.finish()
        if isinstance(found, StartCertificate):
            return {"return": found.score, "return_margin": found.margin}
        low, high = found.at_start
        middle = {"return": (low + high) / 2, "return_margin": (high - low) / 2}
        return middle if math.isfinite(high - low) else {}
