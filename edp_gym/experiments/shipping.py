"""Takes a run to a worker, with the user's files if the worker may not see them."""

import contextlib
import dataclasses
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path, PurePosixPath, PureWindowsPath
from traceback import format_exception
from typing import Any

import gymnasium as gym

from edp_gym.errors import describe
from edp_gym.experiments import loading
from edp_gym.experiments.checked_envs import CheckedEnvs
from edp_gym.experiments.run import Choice, Record, Run
from edp_gym.experiments.run_folder import RunFolder, Watcher
from edp_gym.experiments.training import execute
from edp_gym.runtime.workers.executor import Executor
from edp_gym.runtime.workers.user_code import isolated_imports, user_modules


@dataclasses.dataclass(frozen=True)
class Parcel:
    """A run's files, and the user's modules from the folders that they are imported from."""

    files: dict[str, bytes]
    folders: list[str]

    @classmethod
    def pack(cls, run: Run) -> "Parcel":
        paths = run.files()
        scripts = [path for path in paths if path.suffix == ".py"]
        folders = [
            *(folder for path in scripts for folder in loading.import_folders(path)),
            Path.cwd(),
        ]
        modules = [Path(str(module.__file__)) for module in user_modules()]
        paths += [path for path in modules if any(map(path.is_relative_to, folders))]
        return cls({str(p): p.read_bytes() for p in paths if p.is_file()}, list(map(str, folders)))

    @contextlib.contextmanager
    def unpacked(self, run: Run) -> Iterator[Run]:
        """The run, with its paths moved into a scratch folder that holds the files."""
        with tempfile.TemporaryDirectory(prefix="edp-gym-", ignore_cleanup_errors=True) as scratch:

            def moved(path: str) -> Path:
                windows = PureWindowsPath(path)
                drive, *parts = (windows if windows.drive else PurePosixPath(path)).parts
                return Path(scratch, re.sub(r"\W", "", drive), *parts)

            def move(choice: Choice) -> Choice:
                name, given = choice.reference, choice.arguments
                files = {k: str(moved(v)) for k, v in given.items() if str(v) in self.files}
                if file := loading.file_in(name):
                    path, colon, suffix = (
                        name.rpartition(":") if file.suffix == ".py" else (name, "", "")
                    )
                    name = f"{moved(path)}{colon}{suffix}"
                return Choice(name, given | files, choice.label)

            for path, content in self.files.items():
                moved(path).parent.mkdir(parents=True, exist_ok=True)
                moved(path).write_bytes(content)
            registered = set(gym.registry)
            try:
                with isolated_imports([moved(folder) for folder in self.folders]):
                    yield dataclasses.replace(run, env=move(run.env), agent=move(run.agent))
            finally:  # the next study may register other envs under the same ids
                for name in gym.registry.keys() - registered:
                    if _package_of(gym.registry[name].entry_point) not in sys.modules:
                        del gym.registry[name]


def _package_of(entry_point: Any) -> str:
    home = entry_point if isinstance(entry_point, str) else getattr(entry_point, "__module__", "")
    return re.split("[.:]", home)[0]


def spread(
    folders: list[RunFolder], envs: CheckedEnvs, executor: Executor, receive: Watcher
) -> None:
    """Do these runs on workers, and pass their updates to `receive` in this process."""
    futures = {}
    parcels: dict[tuple[str, str], Parcel] = {}
    for k, folder in enumerate(folders):
        run, labels = folder.run, (folder.run.env.label, folder.run.agent.label)
        if not executor.shares_files and labels not in parcels:
            parcels[labels] = Parcel.pack(run)
        task = executor.send, k, run, folder.record, folder.checkpoint(), parcels.get(labels)
        futures[k] = executor.submit(_execute, *task, envs)
    while futures:
        over = [k for k, future in futures.items() if future.done()]  # so all they sent is here
        for k, update in executor.receive(0 if over else 0.1):
            if folders[k].record.status != "finished":  # Dask may repeat a task that was done
                receive(folders[k], update)
        for k in over:
            error = CancelledError() if futures[k].cancelled() else futures[k].exception()
            del futures[k]
            if error and folders[k].record.status != "finished":
                cause = f"Its worker failed: {describe(error)}."
                receive(folders[k], folders[k].fail(cause, "".join(format_exception(error))))


def _execute(
    send: Callable[[Any], None],
    key: int,
    run: Run,
    record: Record,
    checkpoint: bytes | None,
    parcel: Parcel | None,
    envs: CheckedEnvs,
) -> None:
    with parcel.unpacked(run) if parcel else contextlib.nullcontext(run) as here:
        shared = None if parcel else envs  # its modules do not outlast the run
        execute(here, lambda update: send((key, update)), record, checkpoint, envs=shared)
