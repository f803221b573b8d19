"""Lets the runs of a study share the checks of an env, and the search for its states."""

import functools
import uuid

import numpy as np

from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats
from edp_gym.experiments.run import Run
from edp_gym.learning.agent import Agent
from edp_gym.models.model import Model


class _Findings:
    task: Task | None = None

    def __init__(self) -> None:
        self.seconds: dict[type, Floats] = {}  # that the first agent took to get each kind of model


@functools.lru_cache(maxsize=16)  # since a model may hold a copy of the env for each state
def _findings(study: str, env: str, for_scoring: bool) -> _Findings:
    return _Findings()


class CheckedEnvs:
    """Each process checks an env once for learning, and once for scoring."""

    def __init__(self) -> None:
        self._study = uuid.uuid4().hex

    def checked(self, run: Run, for_scoring: bool = False) -> Task:
        """To give to a run's own `Task`. It is made anew if a run has met further states, so that
        no result depends on the order of the runs."""
        findings = _findings(self._study, repr(run.env), for_scoring)
        if findings.task is None or not findings.task.renew_findings():
            findings.task = Task(run.make_env())
        return findings.task

    def charge(self, run: Run, agent: Agent, seconds: Floats) -> Floats:
        """The seconds of building `agent`, as if it had not been spared the checks."""
        kind = type(getattr(agent, "model", None))
        if not issubclass(kind, Model):
            return seconds
        first = _findings(self._study, repr(run.env), False).seconds.setdefault(kind, seconds)
        return np.maximum(seconds, first)
