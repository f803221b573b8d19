"""The executor interface that studies and sampling use."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


class Executor(ABC):
    """Runs tasks on workers. A task whose worker is lost is retried, so must be idempotent.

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
    def submit_to(self, worker: int, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """As `submit`, but tasks with the same number go to the same worker while that lasts."""

    @abstractmethod
    def receive(self, seconds: float) -> list[Any]:
        """The messages sent so far. If there are none, it waits up to this long."""

    @abstractmethod
    def close(self) -> None:
        """Abandon any tasks that are left."""
