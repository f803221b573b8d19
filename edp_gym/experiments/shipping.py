"""Takes a run to a worker, with the user's files if the worker may not see them."""

import contextlib
import dataclasses
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from edp_gym.experiments import loading
from edp_gym.experiments.run import Choice, Record, Run, execute
from edp_gym.workers.user_code import user_modules


def files_of(run: Run) -> list[Path]:
    """The files that a run's env and agent name, whose paths are absolute."""
    named = [loading.file_in(choice.reference) for choice in (run.env, run.agent)]
    texts = [value for value in run.env.arguments.values() if isinstance(value, str)]
    given = [Path(text) for text in texts if os.path.isabs(text) and os.path.isfile(text)]
    return [path for path in named if path] + given


def digests(runs: Iterable[Run]) -> dict[str, str]:
    paths = sorted({path for run in runs for path in files_of(run)})
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


@dataclasses.dataclass(frozen=True)
class Parcel:
    """A run's files, and the user's modules from the folders that they are imported from."""

    files: dict[str, bytes]
    working_folder: str

    @classmethod
    def pack(cls, run: Run) -> "Parcel":
        paths = files_of(run)
        folders = [path.parent for path in paths if path.suffix == ".py"] + [Path.cwd()]
        modules = [Path(str(module.__file__)) for module in user_modules()]
        paths += [path for path in modules if any(map(path.is_relative_to, folders))]
        return cls({str(p): p.read_bytes() for p in paths if p.is_file()}, str(Path.cwd()))

    @contextlib.contextmanager
    def unpacked(self, run: Run) -> Iterator[Run]:
        """The run, with its paths moved into a scratch folder that holds the files."""
        search_path = list(sys.path)
        with tempfile.TemporaryDirectory(prefix="edp-gym-") as scratch:

            def moved(path: str) -> Path:
                return Path(scratch, *Path(path).parts[1:])

            def move(choice: Choice) -> Choice:
                reference = (
                    str(moved(choice.reference))
                    if loading.file_in(choice.reference)
                    else choice.reference
                )
                arguments = {
                    name: str(moved(value))
                    if isinstance(value, str) and value in self.files
                    else value
                    for name, value in choice.arguments.items()
                }
                return Choice(reference, arguments, choice.label)

            for path, content in self.files.items():
                moved(path).parent.mkdir(parents=True, exist_ok=True)
                moved(path).write_bytes(content)
            sys.path.append(str(moved(self.working_folder)))
            try:
                yield dataclasses.replace(run, env=move(run.env), agent=move(run.agent))
            finally:  # the next study may bring other modules of the same names
                sys.path[:] = search_path
                for module in user_modules():
                    if Path(str(module.__file__)).is_relative_to(Path(scratch).resolve()):
                        del sys.modules[module.__name__]


def execute_elsewhere(
    send: Callable[[Any], None], key: int, run: Run, record: Record, checkpoint: bytes | None,
    parcel: Parcel | None,
) -> None:  # fmt: skip
    with parcel.unpacked(run) if parcel else contextlib.nullcontext(run) as here:
        execute(here, lambda update: send((key, update)), record, checkpoint)
