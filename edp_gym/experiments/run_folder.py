"""A run on disk: `run.json`, `agent.npz`, `policy.png` and TensorBoard events."""

import dataclasses
import functools
import hashlib
import platform
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import edp_gym
from edp_gym import storage
from edp_gym.errors import ModelError
from edp_gym.experiments.run import Record, Row, Run, Update
from edp_gym.experiments.tensorboard_log import EventLog

RUN_FORMAT, RUN_VERSION = "edp-gym run", 3


class RunFolder:
    """A run's folder. Its TensorBoard events are rebuilt from `run.json` whenever it resumes."""

    def __init__(self, path: Path, run: Run, record: Record | None = None) -> None:
        self.path, self.run, self.record = path, run, record or Record()
        self.agent_file = path / "agent.npz"
        self._log: EventLog | None = None
        self._digests: dict[str, str] = {}

    @classmethod
    def open(cls, path: Path) -> "RunFolder":
        if not (path / "run.json").is_file():
            inside = sorted(path.glob("*/*/*/run.json"))
            cure = (
                f"Name one of its runs, such as {inside[0].parent}."
                if inside
                else "Check the path."
            )
            raise ModelError(f"{path} is not a run's folder: it has no run.json. {cure}")
        saved = storage.read_json(path / "run.json", RUN_FORMAT, RUN_VERSION)
        try:
            folder = cls(path, Run.from_json(saved["run"]), Record(**saved["record"]))
            folder._digests = saved["files"] if folder.record.rows else {}
        except (KeyError, TypeError) as error:
            raise ModelError(f"{path / 'run.json'} is damaged: {error}.") from None
        return folder

    def changed_file(self) -> str | None:
        """A file that has changed since results came to rest on it."""
        now = _digests(self.run) if self._digests else {}
        return next((file for file, old in self._digests.items() if now.get(file) != old), None)

    def claim(self) -> None:
        """Take a new folder, so that two commands started together cannot both write to it."""
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / "run.json").touch(exist_ok=False)
        self._write(self.record)

    def checkpoint(self) -> bytes | None:
        return self.agent_file.read_bytes() if self.agent_file.is_file() else None

    def accept(self, update: Update) -> None:
        """Write in such an order that a crash at any point leaves a run that can go on."""
        if (record := update.record) is None:
            return
        if record.status == "running" and len(record.rows) < len(self.record.rows):
            return  # a run that started again has not yet caught up with what is saved
        if record.rows[: len(self.record.rows)] != self.record.rows:
            self._log = None
        if update.agent:
            # Rows go before the agent that has passed them, and "finished" after it.
            if record.status == "finished":
                self._write(dataclasses.replace(record, status="running"))
            else:
                self._write(record)
            storage.write_atomically(self.agent_file, update.agent)
        self.record = record
        if record.rows:
            self._log = self._log or EventLog(self.path, self.run, self.hyperparameters())
            self._log.add(self.curve())
            if update.picture:
                storage.write_or_warn(self.path / "policy.png", update.picture)
                self._log.add_picture(update.picture)
        if not update.agent or record.status == "finished":
            self._write(record)

    def fail(self, error: str, traceback: str | None) -> Update:
        """The update for a failure that the run could not report itself."""
        record = dataclasses.replace(self.record, status="failed", error=error, traceback=traceback)
        return Update(0, record)

    def curve(self) -> list[Row]:
        """The rows by samples. An exact solver draws none, so its answer is a level line."""
        rows = self.record.rows
        if not rows or rows[-1]["samples"]:
            return rows
        ends = {0, self.run.samples or 0} if self.record.status != "running" else set()
        return [rows[-1] | {"samples": samples} for samples in sorted(ends)]

    def hyperparameters(self) -> dict[str, Any]:
        run = self.run
        env_arguments = {f"env.{name}": value for name, value in run.env.arguments.items()}
        settings = {
            name: value for name, value in self.record.settings.items() if value is not None
        }
        return {"env": run.env.label, "agent": run.agent.label} | env_arguments | settings

    def _write(self, record: Record) -> None:
        content = {"run": dataclasses.asdict(self.run), "record": dataclasses.asdict(record)}
        self._digests = self._digests or _digests(self.run)
        content |= {"files": self._digests, "versions": versions()}
        storage.write_json(self.path / "run.json", RUN_FORMAT, RUN_VERSION, content)


Watcher: TypeAlias = Callable[[RunFolder, Update], None]


def _digests(run: Run) -> dict[str, str]:
    present = (path for path in run.files() if path.is_file())
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in present}


@functools.cache
def versions() -> dict[str, str]:
    packages = ("gymnasium", "numpy", "numba", "scipy", "stable-baselines3", "torch")
    ours = {"edp-gym": edp_gym.__version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in packages}
