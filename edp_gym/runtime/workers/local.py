"""Worker processes on this machine."""

import contextlib
import functools
import os
import queue
import secrets
import signal
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from multiprocessing import AuthenticationError
from multiprocessing.connection import Client, Listener
from typing import Any

import loky

from edp_gym.runtime.workers.executor import Executor

_ATTEMPTS = 3
_LIBRARIES = ("NUMBA", "OMP", "OPENBLAS", "MKL")


class LocalProcesses(Executor):
    """Local worker processes, each in its own pool so that a crash spares the others' tasks."""

    shares_files = True

    def __init__(self, jobs: int) -> None:
        # Importing torch looks like a leak to loky, which then harmlessly renews the process.
        warnings.filterwarnings("ignore", message="A worker (was restarted|stopped) while")
        threads = str(max(1, loky.cpu_count() // jobs))
        self._environment = {f"{name}_NUM_THREADS": threads for name in _LIBRARIES}
        self._jobs, self._tasks, self._thread_local = (
            jobs,
            ThreadPoolExecutor(jobs),
            threading.local(),
        )
        self._pinned = [ThreadPoolExecutor(1) for _ in range(jobs)]
        self._pools: list[Any] = []
        self._closed, self._lock = False, threading.Lock()
        self._messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        key = secrets.token_bytes(32)
        self._listener = Listener(("127.0.0.1", 0), backlog=jobs + 1, authkey=key)
        self.send = functools.partial(_send, self._listener.address, key)
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def size(self) -> int:
        return self._jobs

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._tasks.submit(self._attempt, _ATTEMPTS, function, arguments)

    def submit_to(self, worker: int, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._pinned[worker].submit(self._attempt, _ATTEMPTS, function, arguments)

    def _attempt(self, attempts: int, function: Callable[..., Any], arguments: Any) -> Any:
        try:
            with self._lock:
                if self._closed:
                    return None
                if getattr(self._thread_local, "pool", None) is None:
                    self._thread_local.pool = loky.ProcessPoolExecutor(
                        1, initializer=_init_worker, initargs=(os.getpid(),), env=self._environment
                    )
                    self._pools.append(self._thread_local.pool)
                future = self._thread_local.pool.submit(function, *arguments)
            return future.result()
        except BrokenExecutor:
            self._thread_local.pool = None
            if attempts == 1:
                raise
            return self._attempt(attempts - 1, function, arguments)

    def _listen(self) -> None:
        with self._listener:
            while not self._closed:
                lost = contextlib.suppress(EOFError, OSError, AuthenticationError)
                with lost, self._listener.accept() as connection:
                    self._messages.put(connection.recv())
                    connection.send(None)

    def receive(self, seconds: float) -> list[Any]:
        messages: list[Any] = []
        with contextlib.suppress(queue.Empty):
            while True:
                messages.append(self._messages.get(timeout=0 if messages else seconds))
        return messages

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for tasks in (self._tasks, *self._pinned):
            tasks.shutdown(wait=False, cancel_futures=True)
        for pool in self._pools:
            pool.shutdown(kill_workers=True)
        with contextlib.suppress(EOFError, OSError):
            self.send(None)  # wakes the listener


def _send(address: Any, key: bytes, message: Any) -> None:
    with Client(address, authkey=key) as connection:
        connection.send(message)
        connection.recv()


def _init_worker(parent: int) -> None:
    """Set up a worker to ignore Ctrl-C, and to exit with its parent even if that is killed."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.Error):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
