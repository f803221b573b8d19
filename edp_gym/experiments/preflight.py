"""Builds the agents of runs, so that mistakes are found before anything is written."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numba.core import event

from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, ModelWarning, warn
from edp_gym.experiments.checked_envs import CheckedEnvs
from edp_gym.experiments.run import Run
from edp_gym.learning.agent import Agent
from edp_gym.runtime.compiler import startup
from edp_gym.runtime.compiler.kernels import seconds_in_python
from edp_gym.runtime.workers.sampling import count_cpu_seconds


def _now() -> Floats:
    return np.array([time.perf_counter(), time.process_time() + count_cpu_seconds()])


class _Compiling(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self.spent, self._began, self._depth = np.zeros(2), _now(), 0

    def on_start(self, event: Any) -> None:
        self._began, self._depth = self._began if self._depth else _now(), self._depth + 1

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        self.spent += 0 if self._depth else _now() - self._began


@contextlib.contextmanager
def stopwatch() -> Iterator[Callable[[], Floats]]:
    """Seconds, and the CPU seconds of this process and of those that walk for it.

    Both stand still while a kernel is compiled or loaded, or runs in Python instead. Otherwise that
    would count against whichever run came first in each process.
    """
    startup.start()
    with event.install_listener("numba:compiler_lock", compiling := _Compiling()):
        yield lambda: _now() - seconds_in_python() - compiling.spent


@dataclasses.dataclass
class Prepared:
    """A run's agent before it learns, with the time and the warnings that building it took.

    Attributes:
        certify: called on the trained agent, if the score is to come from its certificate.
        time: the context that it learns in, which may set a deadline.
    """

    task: Task
    agent: Agent
    seconds: float = 0.0
    warnings: list[str] = dataclasses.field(default_factory=list)
    certify: Callable[[], Any] | None = None
    time: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    cpu_seconds: float = 0.0


def prepare(
    run: Run, env: Any, checkpoint: bytes | None = None, envs: CheckedEnvs | None = None
) -> Prepared:
    run.check_settings()  # and import the agent, which is not training
    with stopwatch() as clock, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", ModelWarning)
        task, began = Task(env, checked=envs.checked(run) if envs else None), clock()
        agent = run.make_agent(task, checkpoint)
        spent = clock() - began
        seconds, cpu_seconds = (envs.charge(run, agent, spent) if envs else spent).tolist()
        return Prepared(task, agent, seconds, our_warnings(caught), cpu_seconds=cpu_seconds)


def our_warnings(caught: list[Any]) -> list[str]:
    return [str(each.message) for each in caught if issubclass(each.category, ModelWarning)]


def check(runs: Sequence[Run], envs: CheckedEnvs | None = None) -> Prepared | None:
    """Build the first run of each env and agent, and return the last of them.

    An agent that cannot work on an env whatever its settings is left to fail alone, unless no
    run at all is left.
    """
    firsts: dict[tuple[str, str], Run] = {}
    for run in runs:
        firsts.setdefault((run.env.label, run.agent.label), run)
    unsuited = []
    for run in firsts.values():
        run.check_settings()
        if isinstance(outcome := _attempt(run, envs), ModelError):
            plain = dataclasses.replace(run, agent=dataclasses.replace(run.agent, arguments={}))
            if run.agent.arguments and str(_attempt(plain, envs)) != str(outcome):
                raise ModelError(f"{run.agent.label}: {outcome}")
            unsuited.append(outcome)
        elif outcome and run.samples and (misfit := _misfit(run, outcome)):
            warn(f"{run.agent.label} on {run.env.label}: {misfit}")
    if len(unsuited) == len(firsts):
        raise unsuited[0]
    return outcome if isinstance(outcome, Prepared) else None


def _misfit(run: Run, prepared: Prepared) -> str:
    with contextlib.suppress(Exception):  # the run will meet the same fault, and record it
        return prepared.agent.misfit(run.samples or 0)
    return ""


def _attempt(run: Run, envs: CheckedEnvs | None) -> Prepared | ModelError | None:
    env = run.make_env()
    try:
        return prepare(run, env, envs=envs)
    except ModelError as error:
        return error
    except Exception:  # a fault in the user's code, which the run will record
        return None
