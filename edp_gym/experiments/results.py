"""`results.csv`: every point of every curve."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from edp_gym import storage
from edp_gym.experiments.run import Row
from edp_gym.files.writing import as_text

_NAMES = ("env", "agent", "seed")
_FIGURES = ("iteration", "samples", "seconds", "return", "value_error", "policy_error")


def write_results(folder: Path, curves: Iterable[tuple[str, str, int, list[Row]]]) -> None:
    """Each curve comes with its env, agent and seed."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(_NAMES + _FIGURES)
    for env, agent, seed, rows in curves:
        names = as_text(env), as_text(agent), seed
        writer.writerows([*names, *map(row.get, _FIGURES)] for row in rows)
    storage.write_or_warn(folder / "results.csv", text.getvalue())
