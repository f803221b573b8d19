"""What studies and sampling need from workers."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

from edp_gym import validation
from edp_gym.errors import ModelError


class Executor(ABC):
    """A task whose worker is lost starts again elsewhere, so tasks must be repeatable.

    Attributes:
        send: a function that tasks may be given, to pass messages to `receive` in order.
        shares_files: whether workers see this process's files.
    """

    send: Callable[[Any], None]
    shares_files: bool

    @property
    @abstractmethod
    def size(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]: ...

    @abstractmethod
    def receive(self, seconds: float) -> list[Any]:
        """The messages sent so far. If there are none, it waits up to this long."""

    @abstractmethod
    def close(self) -> None:
        """Abandon any tasks that are left."""


@contextlib.contextmanager
def open_executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    """None for one job and no scheduler: the work then stays in this process."""
    executor: Executor | None = None
    if validation.count("jobs", jobs) > 1 and scheduler:
        raise ModelError("Give --jobs for local processes or --scheduler for Dask, not both.")
    if scheduler:
        from edp_gym.workers.cluster import Cluster

        executor = Cluster(scheduler)
    elif jobs > 1:
        from edp_gym.workers.local import LocalProcesses

        executor = LocalProcesses(int(jobs))
    with contextlib.closing(executor) if executor else contextlib.nullcontext():
        yield executor
