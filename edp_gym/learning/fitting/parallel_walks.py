"""Walks on an env, shared among processes. The paths are the same however they are shared."""

import pickle
import time
import uuid
from typing import Any, NamedTuple

import numpy as np

from edp_gym.errors import describe, warn
from edp_gym.learning.fitting.stochastic_policy import StochasticPolicy
from edp_gym.learning.fitting.walkers import Paths, Walkers
from edp_gym.models.simulation.branching import Branching
from edp_gym.runtime.threads import one_blas_thread
from edp_gym.runtime.workers import sampling
from edp_gym.runtime.workers.executor import Executor

# Processes of our own take a second or two to start, and each call costs milliseconds. So they
# start once walking has taken so many seconds, and only if a sample takes so long.
_PATIENCE, _SLOW_SAMPLE, _MOST_PROCESSES = 3.0, 4e-5, 4


class Walk(NamedTuple):
    """One iteration's, for all the walkers or for a part of them."""

    policy: StochasticPolicy
    steps: int
    lifetime: float
    persistence: float
    seed: int


class ParallelWalks:
    """On the workers of `use_workers`, or else, if the env proves slow, on this machine's cores.

    Each worker keeps its copies of the env. One that has lost them plays their episodes again.
    """

    def __init__(self, branching: Branching) -> None:
        self.branching, self._key = branching, uuid.uuid4().hex
        self._simulator: Any = branching.simulator
        self._executor = self._given = sampling.executor_in_use()
        self._starting: list[Any] = []
        self._seconds, self._samples, self._copy = 0.0, 0, b""
        self._stays_here = False

    @property
    def seconds_per_sample(self) -> float:
        """Before any has been taken, that of the env's check."""
        if not self._samples:
            return float(self._simulator.seconds_per_step)
        return self._seconds / self._samples

    def close(self) -> None:
        if self._executor and not self._given:
            self._executor.close()
        self._executor, self._given, self._starting = None, None, []

    def walk(self, walkers: Walkers, task: Walk) -> Paths:
        began = time.perf_counter()
        try:
            parts = self._on_workers(walkers, task) if self._workers_are_ready() else None
        except Exception as error:  # if the fault is the env's, it is met again here
            parts, self._stays_here = None, True
            if self._given:
                warn(
                    f"Sampling stays in this process, since workers fail at it. {describe(error)}."
                )
        moved, paths = zip(*parts or [_walk(self.branching, walkers, task)], strict=True)
        walkers.gather(moved)
        self._seconds += time.perf_counter() - began
        self._samples += task.steps * walkers.total
        return Paths.side_by_side(paths)

    def _workers_are_ready(self) -> bool:
        if self._stays_here:
            return False
        slow = self._seconds > max(_PATIENCE, _SLOW_SAMPLE * self._samples)
        if not self._copy and (self._given or slow):
            from edp_gym.runtime.workers.user_code import pickle_with_code

            self._copy = pickle_with_code((self.branching, self._simulator.evidence()))
            if not (executor := self._given or _spare_cores()):
                return False
            self._executor = executor
            places = range(min(self._executor.size, self._simulator.batch_size))
            self._starting = [
                self._executor.submit_to(k, _work, self._key, self._copy) for k in places
            ]
        if not self._executor or not (
            self._given or all(future.done() for future in self._starting)
        ):
            return False
        while self._starting:
            sampling.count_cpu_seconds(self._starting.pop().result()[0])
        return True

    def _on_workers(self, walkers: Walkers, task: Walk) -> list[tuple[Walkers, Paths]]:
        """Beside processes of our own, this one takes the first part."""
        assert self._executor
        here, submit = int(not self._given), self._executor.submit_to
        parts = walkers.parts(min(self._executor.size + here, walkers.total))
        sent = [(part, task) for part in parts[here:]]
        futures = [submit(k, _work, self._key, None, *share) for k, share in enumerate(sent)]
        results = [_walk(self.branching, part, task) for part in parts[:here]]
        for k, future in enumerate(futures):
            seconds, result = future.result()
            if result is None:
                seconds, result = submit(k, _work, self._key, self._copy, *sent[k]).result()
            sampling.count_cpu_seconds(seconds)
            results.append(result)
        return results


def _spare_cores() -> Executor | None:
    import numba

    from edp_gym.runtime.workers.local import LocalProcesses

    spare = min(numba.get_num_threads(), _MOST_PROCESSES) - 1
    return LocalProcesses(spare) if spare else None


def _walk(branching: Branching, walkers: Walkers, task: Walk) -> tuple[Walkers, Paths]:
    noise, exploration = np.random.default_rng(task.seed).spawn(2)
    with branching.simulator.running():
        behaviour = task.policy.behaviour(branching, walkers, task.persistence, exploration)
        return walkers, walkers.walk(branching, behaviour, task.steps, task.lifetime, noise)


_received: dict[str, Branching] = {}


def _work(key: str, copy: bytes | None, *task: Any) -> tuple[float, Any]:
    """On a worker: its CPU seconds, and the walk, or None if it lacks the env."""
    began = time.thread_time()
    if key not in _received and copy:
        branching, expected = pickle.loads(copy)
        if not np.array_equal(branching.simulator.evidence()[: len(expected)], expected):
            raise ValueError("a copy of the env gives other results for the same seeds")
        _received.clear()
        _received[key] = branching
    with one_blas_thread(scipy_too=False):
        result = _walk(_received[key], *task) if task and key in _received else None
    return time.thread_time() - began, result
