"""Workers under a Dask scheduler."""

import functools
import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, cast

import numba

import edp_gym
from edp_gym.errors import ModelError, describe, warn
from edp_gym.runtime.workers.executor import Executor

try:
    import distributed
except ImportError:
    raise ModelError('--scheduler needs Dask. Install the extra: "edp-gym[cluster]".') from None

# Runs set warning filters, and SB3 the global rngs, for their whole process.
_TASK_LOCK = threading.Lock()


class Cluster(Executor):
    shares_files = False

    def __init__(self, address: str) -> None:
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ModelError(
                f"Cannot reach a Dask scheduler at {address} ({describe(error)}). Start one with "
                "`dask scheduler`, and give the address that it prints."
            ) from None
        if not self._client.nthreads():
            warn(f"The scheduler at {address} has no workers yet. Waiting for them.")
        self._name = f"edp-gym-{uuid.uuid4().hex}"
        self._queue = distributed.Queue(self._name, client=self._client)
        self._executor = self._client.get_executor(pure=False)
        self._addresses: list[str] = []
        self.send = functools.partial(_send, self._name)

    @property
    def size(self) -> int:
        return max(1, len(self._client.nthreads()))

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        # Bound, since Dask would search the arguments for tasks and futures.
        task = functools.partial(_run_exclusively, edp_gym.__version__, function, arguments)
        future: Future[Any] = self._executor.submit(task)
        return future

    def submit_to(self, worker: int, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        if len(self._addresses) <= worker:
            self._addresses = sorted(self._client.nthreads())
        task = functools.partial(_run_exclusively, edp_gym.__version__, function, arguments)
        where = self._addresses[worker : worker + 1]
        options = {"workers": where, "allow_other_workers": True} if where else {}
        return cast(Future[Any], self._client.submit(task, pure=False, **options))

    def receive(self, seconds: float) -> list[Any]:
        messages = self._queue.get(batch=True)
        if not messages:
            threading.Event().wait(seconds)
        return [pickle.loads(message) for message in messages]

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._queue.close()
        self._client.close()


def _send(name: str, message: Any) -> None:
    """Send a message over the worker's scheduler connection. Fails once the queue is closed."""
    worker = distributed.get_worker()
    put = worker.scheduler.queue_put
    distributed.utils.sync(worker.loop, put, name=name, data=pickle.dumps(message))


def _run_exclusively(version: str, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    if version != edp_gym.__version__:
        raise ModelError(f"A worker has edp-gym {edp_gym.__version__}. Install {version} there.")
    threads = distributed.get_worker().state.nthreads
    with _TASK_LOCK:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
        return function(*arguments)
