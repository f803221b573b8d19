"""Many runs in one folder, which the same command finishes after any interruption."""

import contextlib
import csv
import dataclasses
import functools
import io
import json
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from traceback import format_exception
from typing import Any

import filelock

from edp_gym import storage
from edp_gym.errors import ModelError, ModelWarning, describe
from edp_gym.experiments import shipping
from edp_gym.experiments.run import Run, Update, execute
from edp_gym.experiments.run_folder import RunFolder
from edp_gym.workers.executor import Executor

STUDY_FORMAT, STUDY_VERSION = "edp-gym study", 1
COLUMNS = [
    "env",
    "agent",
    "seed",
    "iteration",
    "samples",
    "seconds",
    "return",
    "value_error",
    "policy_error",
]
Watcher = Callable[[RunFolder, Update], None]


def slug(label: str) -> str:
    """A label as a folder's name."""
    return re.sub(r"[^\w.=+,-]+", "_", label.replace(" ", ""))[:80].strip("_.") or "unnamed"


def new_folder(name: str) -> Path:
    """A folder under ``runs`` that no other run has."""
    stem = Path("runs", f"{slug(name)}-{time.strftime('%Y%m%d-%H%M%S')}")
    for attempt in range(1, 10_000):
        path = stem.with_name(f"{stem.name}-{attempt}") if attempt > 1 else stem
        with contextlib.suppress(FileExistsError):
            path.mkdir(parents=True)
            break
    return path


def require_empty(path: Path) -> None:
    ours = (".lock", ".partial")
    if path.is_file() or any(not item.name.endswith(ours) for item in path.glob("*")):
        raise ModelError(
            f"{path} already exists and is not empty, and a run is never overwritten. Give "
            "another --out, or move that folder away."
        )


def check(runs: Iterable[Run]) -> None:
    """Build each env and agent once, so that a mistake shows before anything is written.

    An agent that cannot work on an env whatever its settings is left to fail alone, unless no
    run at all is left.
    """
    pairs = {(run.env.label, run.agent.label): run for run in runs}
    envs = {run.env.label: run.make_env() for run in {k[0]: r for k, r in pairs.items()}.values()}
    unsuited = []
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        for run in pairs.values():
            run.check_settings()
            if (error := _refusal(run, envs[run.env.label])) is None:
                continue
            plain = dataclasses.replace(run, agent=dataclasses.replace(run.agent, arguments={}))
            if run.agent.arguments and str(_refusal(plain, envs[run.env.label])) != str(error):
                raise ModelError(f"{run.agent.label}: {error}")
            unsuited.append(error)
    if len(unsuited) == len(pairs):
        raise unsuited[0]


def _refusal(run: Run, env: object) -> ModelError | None:
    try:
        run.make_agent(env)
    except ModelError as error:
        return error
    except Exception:  # a fault in the user's code, which the run will record
        return None
    return None


class Study:
    """Runs live in ``<env>/<agent>/seed-<n>``, and ``study.json`` lists them."""

    def __init__(self, path: Path, folders: list[RunFolder]) -> None:
        self.path, self.folders = path, folders

    @classmethod
    def open(cls, path: Path) -> "Study":
        saved = storage.read_json(path / "study.json", STUDY_FORMAT, STUDY_VERSION)
        folders = [
            RunFolder.open(path / name)
            if (path / name / "run.json").is_file()
            else RunFolder(path / name, Run.from_json(run))
            for name, run in saved["runs"].items()
        ]
        return cls(path, folders)

    @classmethod
    @contextlib.contextmanager
    def claim(cls, path: Path, runs: list[Run]) -> Iterator["Study"]:
        """Start the study in `path`, or go on with it if it is already there."""
        plan = {name: dataclasses.asdict(run) for name, run in zip(_names(runs), runs, strict=True)}
        if not (path / "study.json").is_file():
            require_empty(path)
        path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(path / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ModelError(f"Another command is working in {path}. Wait for it.") from None
        try:
            content: dict[str, Any] = {"runs": plan, "files": shipping.digests(runs)}
            if (path / "study.json").is_file():
                saved = storage.read_json(path / "study.json", STUDY_FORMAT, STUDY_VERSION)
                _require_same(path, saved["runs"], json.loads(json.dumps(plan, default=repr)))
                cls.open(path)._require_same_files(saved["files"], content["files"])
            storage.write_json(path / "study.json", STUDY_FORMAT, STUDY_VERSION, content)
            for draft in path.rglob(".*.partial"):
                draft.unlink()
            study = cls.open(path)
            for folder, run in zip(study.folders, runs, strict=True):
                folder.run = run  # JSON has turned its tuples into lists
            yield study
        finally:
            lock.release()

    def _require_same_files(self, old: dict[str, Any], new: dict[str, Any]) -> None:
        """A file may be mended as long as no result rests on it."""
        for run in (folder.run for folder in self.folders if folder.record.rows):
            for file in map(str, shipping.files_of(run)):
                if old.get(file) != new.get(file):
                    raise _other_settings(self.path, f"{file} has changed")

    def carry_out(self, watch: Watcher, executor: Executor | None = None) -> None:
        """Do every run that is not finished. Only this process writes."""

        def receive(folder: RunFolder, update: Update) -> None:
            folder.accept(update)
            watch(folder, update)
            if update.record and update.record.status != "running":
                self.write_results()

        waiting = [folder for folder in self.folders if folder.record.status != "finished"]
        if executor:
            _spread(waiting, executor, receive)
        for folder in [] if executor else waiting:
            sink = functools.partial(receive, folder)
            execute(folder.run, sink, folder.record, folder.checkpoint())
        self.write_results()

    def groups(self) -> dict[tuple[str, str], list[RunFolder]]:
        """The runs of each env and agent."""
        groups: dict[tuple[str, str], list[RunFolder]] = {}
        for folder in self.folders:
            groups.setdefault((folder.run.env.label, folder.run.agent.label), []).append(folder)
        return groups

    def write_results(self) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        for (env, agent), folders in self.groups().items():
            for folder in folders:
                names = {"env": env, "agent": agent, "seed": folder.run.seed}
                writer.writerows(names | row for row in folder.record.rows)
        storage.write_atomically(self.path / "results.csv", text.getvalue())


def _spread(folders: list[RunFolder], executor: Executor, receive: Watcher) -> None:
    futures = {}
    parcels: dict[tuple[str, str], shipping.Parcel] = {}
    for k, folder in enumerate(folders):
        run, labels = folder.run, (folder.run.env.label, folder.run.agent.label)
        if not executor.shares_files and labels not in parcels:
            parcels[labels] = shipping.Parcel.pack(run)
        task = executor.send, k, run, folder.record, folder.checkpoint(), parcels.get(labels)
        futures[k] = executor.submit(shipping.execute_elsewhere, *task)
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


def _names(runs: list[Run]) -> list[str]:
    """Each run's folder. Labels that look alike as file names get a number."""
    repeats = Counter((run.env.label, run.agent.label, run.seed) for run in runs)
    (env, agent, seed), most = repeats.most_common(1)[0]
    if most > 1:
        raise ModelError(f"{agent} on {env} with seed {seed} is listed twice. List it once.")

    def distinct(labels: Iterable[str]) -> dict[str, str]:
        names: dict[str, str] = {}
        for label in dict.fromkeys(labels):
            taken = slug(label).lower() in map(str.lower, names.values())
            names[label] = f"{slug(label)}~{len(names)}" if taken else slug(label)
        return names

    envs, agents = distinct(r.env.label for r in runs), distinct(r.agent.label for r in runs)
    return [f"{envs[run.env.label]}/{agents[run.agent.label]}/seed-{run.seed}" for run in runs]


def _require_same(
    path: Path, old: dict[str, dict[str, object]], new: dict[str, dict[str, object]]
) -> None:
    if old == new:
        return
    if other := sorted(old.keys() ^ new.keys()):
        change = f"the run {other[0]} is {'new' if other[0] in new else 'gone'}"
    else:
        name = next(name for name in old if old[name] != new[name])
        key = next(key for key in new[name] if old[name].get(key) != new[name][key])
        change = f"{key} was {old[name].get(key)} and is now {new[name][key]}"
    raise _other_settings(path, change)


def _other_settings(path: Path, change: str) -> ModelError:
    return ModelError(
        f"{path} holds a study with other settings: {change}. Results are never overwritten or "
        "mixed, so give another --out, or restore the settings."
    )
