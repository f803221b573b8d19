"""Starts the workers that the user asked for."""

import contextlib
import os
from collections.abc import Iterator

from edp_gym import validation
from edp_gym.errors import ModelError
from edp_gym.workers.executor import Executor


@contextlib.contextmanager
def open_executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    """Open an executor. With one job and no scheduler it is None: work stays in this process."""
    executor: Executor | None = None
    if validation.at_most("jobs", jobs, max(64, 8 * (os.cpu_count() or 1))) > 1 and scheduler:
        raise ModelError("Give --jobs for local processes or --scheduler for Dask, not both.")
    if scheduler:
        from edp_gym.workers.cluster import Cluster

        executor = Cluster(scheduler)
    elif jobs > 1:
        from edp_gym.workers.local import LocalProcesses

        executor = LocalProcesses(int(jobs))
    with contextlib.closing(executor) if executor else contextlib.nullcontext():
        yield executor
