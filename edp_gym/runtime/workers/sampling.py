"""Samples a slow model in parallel. Results do not depend on the number of workers."""

import contextlib
import contextvars
import itertools
import os
import pickle
import uuid
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from edp_gym import validation
from edp_gym.errors import ModelError, describe, warn
from edp_gym.runtime.workers.executor import Executor


@contextlib.contextmanager
def open_executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    """Open an executor. With one job and no scheduler it is None: work stays in this process."""
    executor: Executor | None = None
    if validation.at_most("jobs", jobs, max(64, 8 * (os.cpu_count() or 1))) > 1 and scheduler:
        raise ModelError("Give --jobs for local processes or --scheduler for Dask, not both.")
    if scheduler:
        from edp_gym.runtime.workers.cluster import Cluster

        executor = Cluster(scheduler)
    elif jobs > 1:
        from edp_gym.runtime.workers.local import LocalProcesses

        executor = LocalProcesses(int(jobs))
    with contextlib.closing(executor) if executor else contextlib.nullcontext():
        yield executor


# More tasks balance the load better, and cost more in messages.
_TASKS_FOR_EACH_WORKER = 2


class SlowModel(Protocol):
    def simulate_block(self, block: Any) -> tuple[Any, ...]:
        """Simulate a block from its noise. Next states come first: rows, or indices and −1."""

    @property
    def version(self) -> object:
        """A version, which changes whenever the workers need a new copy."""

    @property
    def feasible(self) -> Any:
        """By state index and action, or None if states are not numbered."""


@contextlib.contextmanager
def use_workers(jobs: int = 1, *, scheduler: str | None = None) -> Iterator[None]:
    """Within this block, envs and uncompiled step functions are sampled on several workers.

    Args:
        jobs: how many local processes to start.
        scheduler: or else the address of a Dask scheduler.
    """
    with open_executor(jobs, scheduler) as executor:
        token = _current.set(_ParallelSampler(executor) if executor else None)
        try:
            yield
        finally:
            _current.reset(token)


def workers_in_use() -> bool:
    return _current.get() is not None


def executor_in_use() -> Executor | None:
    return sampler.executor if (sampler := _current.get()) else None


def count_cpu_seconds(seconds: float = 0.0) -> float:
    """Add to the CPU seconds that workers have reported to this process, and return the sum."""
    _cpu_seconds[0] += seconds
    return _cpu_seconds[0]


def simulate(model: SlowModel, blocks: Sequence[Any]) -> list[tuple[Any, ...]]:
    """Each block's result, as if this process had simulated them in order."""
    sampler = _current.get()
    results = sampler.sample(model, blocks) if sampler and len(blocks) > 1 else None
    pairs = zip(results or [None] * len(blocks), blocks, strict=True)
    return [result or model.simulate_block(block) for result, block in pairs]


class _ParallelSampler:
    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        self._copies: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._local_only: weakref.WeakSet[Any] = weakref.WeakSet()

    def sample(self, model: SlowModel, blocks: Sequence[Any]) -> list[Any] | None:
        """Simulate blocks on workers. None marks a block, or all, left to this process."""
        if model in self._local_only:
            return None
        try:
            return self._sample(model, blocks)
        except Exception as error:
            warn(f"Sampling stays in this process, since workers cannot do it. {describe(error)}.")
            self._local_only.add(model)
            return None

    def _sample(self, model: SlowModel, blocks: Sequence[Any]) -> list[Any]:
        from edp_gym.runtime.workers.user_code import pickle_with_code

        untried = model not in self._copies
        if untried or self._copies[model][0] != model.version:
            self._copies[model] = model.version, uuid.uuid4().hex, pickle_with_code(model)
        tasks = min(len(blocks), _TASKS_FOR_EACH_WORKER * self.executor.size)
        cuts = itertools.pairwise(len(blocks) * k // tasks for k in range(tasks + 1))
        futures = [
            self.executor.submit(_work, *self._copies[model][1:], blocks[a:b]) for a, b in cuts
        ]
        results = [result for future in futures for result in future.result()]
        k = next((k for k, result in enumerate(results) if result), None)
        if untried and k is None:
            del self._copies[model]
        elif untried and k is not None:
            outcome = model.simulate_block(blocks[k])
            if not all(map(np.array_equal, outcome, results[k])):
                raise ValueError("a copy of the env gives other results for the same seeds")
        return results


_current: contextvars.ContextVar[_ParallelSampler | None] = contextvars.ContextVar(
    "workers", default=None
)
_cpu_seconds = [0.0]
_received: dict[str, tuple[SlowModel, Any]] = {}


def _work(key: str, copy: bytes, blocks: Sequence[Any]) -> list[Any]:
    """Simulate blocks on a worker. One that fails or meets a new state is left to the caller."""
    if key not in _received:
        _received.clear()
        model = pickle.loads(copy)
        feasible = model.feasible
        _received[key] = model, None if feasible is None else np.append(feasible.any(axis=1), True)
    (model, known), results = _received[key], list[Any]([None] * len(blocks))
    for k, block in enumerate(blocks):
        with contextlib.suppress(Exception):
            result = model.simulate_block(block)
            results[k] = result if known is None or known[result[0]].all() else None
    return results
