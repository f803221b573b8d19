"""Many runs in one folder, which the same command finishes after any interruption."""

import contextlib
import dataclasses
import functools
import json
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import filelock

from edp_gym import storage
from edp_gym.errors import ModelError
from edp_gym.experiments import shipping
from edp_gym.experiments.checked_envs import CheckedEnvs
from edp_gym.experiments.results import write_results
from edp_gym.experiments.run import Run, Update
from edp_gym.experiments.run_folder import RunFolder, Watcher
from edp_gym.experiments.training import execute
from edp_gym.runtime.workers.executor import Executor

STUDY_FORMAT, STUDY_VERSION = "edp-gym study", 2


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


class Study:
    """A folder of runs, in ``<env>/<agent>/seed-<n>``, which ``study.json`` lists."""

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
        try:
            require_empty(path)
        except ModelError:  # asked only now, since another command may have just begun the study
            if not (path / "study.json").is_file():
                raise
        path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(path / ".lock")
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ModelError(f"Another command is working in {path}. Wait for it.") from None
        try:
            if (path / "study.json").is_file():
                saved = storage.read_json(path / "study.json", STUDY_FORMAT, STUDY_VERSION)
                old = {
                    name: dataclasses.asdict(Run.from_json(run))
                    for name, run in saved["runs"].items()
                }
                _require_same(path, old, json.loads(json.dumps(plan, default=repr)))
            storage.write_json(path / "study.json", STUDY_FORMAT, STUDY_VERSION, {"runs": plan})
            for draft in path.rglob(".*.partial"):
                draft.unlink()
            study = cls.open(path)
            for folder, run in zip(study.folders, runs, strict=True):
                folder.run = run  # JSON has turned its tuples into lists
                if file := folder.changed_file():
                    raise _other_settings(path, f"{file} has changed")
            yield study
        finally:
            lock.release()

    def carry_out(
        self,
        watch: Watcher,
        envs: CheckedEnvs,
        executor: Executor | None = None,
    ) -> None:
        """Do every run that is not finished. Only this process writes."""

        def receive(folder: RunFolder, update: Update) -> None:
            folder.accept(update)
            watch(folder, update)
            if update.record and update.record.status != "running":
                self.write_results()

        waiting = [folder for folder in self.folders if folder.record.status != "finished"]
        if executor:
            shipping.spread(waiting, envs, executor, receive)
        for folder in () if executor else waiting:
            sink = functools.partial(receive, folder)
            execute(folder.run, sink, folder.record, folder.checkpoint(), envs=envs)
        self.write_results()

    def groups(self) -> dict[tuple[str, str], list[RunFolder]]:
        """The runs of each env and agent."""
        groups: dict[tuple[str, str], list[RunFolder]] = {}
        for folder in self.folders:
            groups.setdefault((folder.run.env.label, folder.run.agent.label), []).append(folder)
        return groups

    def by_env(self) -> dict[str, dict[str, list[RunFolder]]]:
        """The runs of each env, by agent."""
        envs: dict[str, dict[str, list[RunFolder]]] = {}
        for (env, agent), folders in self.groups().items():
            envs.setdefault(env, {})[agent] = folders
        return envs

    def write_results(self) -> None:
        curves = [
            (*labels, folder.run.seed, folder.record.rows)
            for labels, folders in self.groups().items()
            for folder in folders
        ]
        write_results(self.path, curves)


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
