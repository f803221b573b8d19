"""What commands print: JSON, tables and progress."""

import contextlib
import json
import math
import os
import shlex
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from edp_gym.cli.streams import results_stream
from edp_gym.errors import ModelWarning
from edp_gym.experiments.reports import tables
from edp_gym.progress import bars

if TYPE_CHECKING:
    from edp_gym.experiments.run import Update
    from edp_gym.experiments.run_folder import RunFolder, Watcher

_LINE_SECONDS = 10  # between the lines of progress that a file gets in place of bars
SCORES = ("return", "mean_reward", "value_error", "policy_error", "exploitability")
MARGINS = ("return_margin", "mean_reward_margin")


def print_json(result: Any) -> None:
    print(json.dumps(_plain(result), indent=2), file=results_stream(), flush=True)


def _plain(value: Any) -> Any:
    """Strict JSON has no arrays, paths or infinities."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_table(rows: Sequence[dict[str, Any]], columns: Sequence[str], title: str = "") -> None:
    show(tables.table_of(rows, columns, title))


def show(table: tables.Table) -> None:
    title = Text(table.title) if table.title else None
    grid = Table(title=title, box=box.SIMPLE_HEAD, title_justify="left")
    for k, heading in enumerate(table.headings):
        grid.add_column(
            Text(heading), justify="left" if k < table.labels else "right", overflow="fold"
        )
    for row in table.rows:
        grid.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 200).print(grid)
    if table.caption:
        print(f"{table.caption}\n")


def print_tensorboard_line(folder: Path) -> None:
    import shutil

    beside = Path(sys.executable).with_name("tensorboard")
    program = "tensorboard"
    if not shutil.which(program) and beside.exists():
        program = str(
            beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside
        )
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    print(f"To see the curves:\n  {join([program, '--logdir', str(folder)])}")


@contextlib.contextmanager
def watching(folders: Sequence["RunFolder"]) -> Iterator["Watcher"]:
    """One bar for each agent. A run's warnings and failure are passed on as they come."""
    done = {folder.path: float(folder.record.status == "finished") for folder in folders}
    show_warning = warnings.showwarning  # since a run in this process catches all new warnings
    printed = [time.monotonic()]
    with bars() as display:
        groups: dict[str, list[Path]] = {}
        for folder in folders:
            groups.setdefault(folder.run.agent.label, []).append(folder.path)
        tasks = {label: display.add_task(label, total=1, note="", start=False) for label in groups}

        def show(label: str) -> None:
            parts = [done[path] for path in groups[label]]
            note = f"{parts.count(1)}/{len(parts)} runs"
            display.update(tasks[label], completed=sum(parts) / len(parts), note=note)

        def watch(folder: "RunFolder", update: "Update") -> None:
            done[folder.path] = update.fraction
            display.start_task(tasks[folder.run.agent.label])
            show(folder.run.agent.label)
            if not display.console.is_terminal and time.monotonic() > printed[0] + _LINE_SECONDS:
                printed[0], parts = time.monotonic(), list(done.values())
                print(
                    f"{sum(parts) / len(parts):.0%} done, {parts.count(1)} of {len(parts)} runs",
                    file=sys.stderr,
                    flush=True,
                )
            for message in update.record.warnings if update.record else ():
                whose = f"{folder.run.agent.label}: " if len(groups) > 1 else ""
                show_warning(whose + message, ModelWarning, "", 0)

        for label in groups:
            show(label)
        yield watch


def summary(folder: "RunFolder") -> dict[str, Any]:
    """A run's names and its last row."""
    run, record = folder.run, folder.record
    last = record.rows[-1] if record.rows else {}
    return {
        **{"env": run.env.label, "agent": run.agent.label, "seed": run.seed, "gamma": run.gamma},
        **{"horizon": run.horizon, "average": run.average, "score": run.criterion.score_name},
        **{"status": record.status, "converged": record.converged, "error": record.error},
        **{name: last.get(name) for name in ("iteration", "samples", "seconds", *SCORES, *MARGINS)},
        **{"notes": record.notes, "edges": record.edges, "folder": folder.path},
    }


def print_notes(folders: Sequence["RunFolder"]) -> None:
    """Print the notes of each env and agent's first run, and a shared note only once."""
    firsts = {(f.run.env.label, f.run.agent.label): f for f in reversed(folders)}
    whose: dict[tuple[str, str], list[str]] = {}
    for (env, agent), folder in reversed(firsts.items()):
        for note in folder.record.notes:
            whose.setdefault((env, note), []).append(agent)
    for (env, note), agents in whose.items():
        print(f"{', '.join(agents)} on {env}: {note}" if len(firsts) > 1 else note)
    if len(folders) == 1 and (picture := folders[0].path / "policy.png").exists():
        print(f"The policy's picture is {picture}")


def exit_status(folders: Sequence["RunFolder"], interrupted: bool) -> int:
    """Report each distinct failure. 130 is for Ctrl-C, 2 for bad input, 1 for other faults."""
    failed = [folder for folder in folders if folder.record.status == "failed"]
    for folder in {(f.run.agent.label, f.record.error): f for f in reversed(failed)}.values():
        run, record = folder.run, folder.record
        more = f" The traceback is in {folder.path / 'run.json'}." if record.traceback else ""
        where = f"{run.agent.label} failed on {run.env.label} with seed {run.seed}"
        print(f"Error: {where}. {record.error}{more}", file=sys.stderr)
    if interrupted:
        return 130
    return 0 if not failed else 1 if any(folder.record.traceback for folder in failed) else 2
