"""Reads a study from a TOML file."""

import contextlib
import itertools
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from edp_gym import validation
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.errors import ModelError, unknown, warn
from edp_gym.experiments import choices, loading
from edp_gym.experiments.run import Choice, Run
from edp_gym.files import sheets

FILE_VERSION = 1
_BUDGETS = ("samples", "iterations")
_RECIPE = ("n_envs", "normalize")  # arguments that may stand beside args, as in the SB3 zoo
_KEYS = {
    "": ("version", "envs", "agents", "seeds", "gamma", "horizon", "average", "target", *_BUDGETS),
    "envs": ("name", "args", "label"),
    "agents": ("name", "args", "label", *_BUDGETS, *_RECIPE),
}
MOST_RUNS = 100_000


class StudyPlan(NamedTuple):
    runs: list[Run]
    target: float | None


def read_study(path: Path) -> StudyPlan:
    """Read a study, checking every key and building every env. Paths are relative to the file."""
    content, guessed = sheets.decode(sheets.read_limited(path), path)
    if guessed and (odd := re.search(r"(?m)^[^#\n]*?(\w*[^\0-\x7f]\w*)", content)):
        warn(
            f"{path} is not UTF-8. Read as {guessed}, it has the word {odd[1]!r}. If that is "
            "wrong, save the file as UTF-8."
        )
    try:
        table = tomllib.loads(content)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f"{path} is not valid TOML: {error}.") from None
    with _at(str(path)):
        _require_known(table, "")
        if validation.count("version", table.get("version", FILE_VERSION)) > FILE_VERSION:
            raise ModelError(f"version {table['version']} is from a later edp-gym. Upgrade it.")
        seeds = table.get("seeds", 3)
        if not isinstance(seeds, list):
            seeds = range(validation.at_most("seeds", seeds, MOST_RUNS))
        grid = itertools.product(*(_values(key, table.get(key)) for key in ("gamma", "horizon")))
        average = table.get("average", False)
        criteria = [
            criterion_of(gamma, horizon, average)
            for gamma, horizon in itertools.islice(grid, MOST_RUNS + 1)
        ]
        budget, envs = _budget(table), list(_entries(table, "envs", path.parent))
        agents = list(_entries(table, "agents", path.parent))
        if not 0 < (size := len(envs) * len(criteria) * len(agents) * len(seeds)) <= MOST_RUNS:
            raise ModelError(
                f"the study has {size:,} runs. Give seeds and grids for 1 to {MOST_RUNS:,}."
            )
        for key, env, _ in envs:
            with _at(key):
                loading.make_env(env.reference, env.arguments)
        runs = []
        for (_, env, _), criterion, (key, agent, agent_arguments) in itertools.product(
            envs, criteria, agents
        ):
            if len(criteria) > 1:
                env = Choice(env.reference, env.arguments, f"{env.label}, {criterion}")
            for seed in seeds:
                seed = validation.count("Each of seeds", seed, minimum=0)
                runs.append(Run.under(criterion, env, agent, seed, **agent_arguments or budget))
            with _at(key):
                runs[-1].check_settings()
        target = table.get("target")
        return StudyPlan(runs, None if target is None else validation.positive("target", target))


@contextlib.contextmanager
def _at(key: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None


def _require_known(table: dict[str, Any], kind: str) -> None:
    for key in table:
        if key not in _KEYS[kind]:
            hint = f" An argument goes under args, as in args = {{ {key} = ... }}." if kind else ""
            hint = " It goes at the top of the file." if kind and key in _KEYS[""] else hint
            raise ModelError(f"{unknown('key', key, _KEYS[kind])}{hint}")


def _budget(table: dict[str, Any]) -> dict[str, Any]:
    return {key: validation.count(key, table[key]) for key in _BUDGETS if key in table}


def _values(key: str, value: Any) -> list[Any]:
    if value == []:
        raise ModelError(f"{key} is an empty list. Give it at least one value.")
    return value if isinstance(value, list) else [value]


def _entries(table: dict[str, Any], kind: str, base: Path) -> Iterator[tuple[str, Choice, Any]]:
    """Each point of each entry's grid, with its key and its own budget."""
    if kind not in table:
        raise ModelError(f'{kind} is missing. Add a table [[{kind}]] with name = "...".')
    for number, entry in enumerate(_values(kind, table[kind]), start=1):
        key, entry = f"{kind}[{number}]", entry if isinstance(entry, dict) else {"name": entry}
        with _at(key):
            _require_known(entry, kind)
            name, label = entry.get("name"), entry.get("label", "")
            arguments = entry.get("args", {})
            if not isinstance(name, str) or not isinstance(label, str):
                raise ModelError(
                    'name, and label if there is one, must be text, as in name = "evi".'
                )
            if not isinstance(arguments, dict):
                raise ModelError("args must be a table, as in args = { n = 10 }.")
            arguments = arguments | {name: entry[name] for name in _RECIPE if name in entry}
            grid = {argument: _values(f"args.{argument}", v) for argument, v in arguments.items()}
            shown = [argument for argument in grid if not label or len(grid[argument]) > 1]
            points = itertools.islice(itertools.product(*grid.values()), MOST_RUNS + 1)
            expanded = [
                choices.choose(name, dict(zip(grid, point, strict=True)), shown, base, label)
                for point in points
            ]
            budget = _budget(entry)
        yield from ((key, choice, budget) for choice in expanded)
