"""Reads a study from a TOML file."""

import contextlib
import dataclasses
import itertools
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from edp_gym import validation
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, unknown, warn
from edp_gym.experiments import choices, loading
from edp_gym.experiments.run import Choice, Run
from edp_gym.files import sheets

FILE_VERSION = 1
_BUDGETS = ("samples", "iterations")
_RECIPE = ("n_envs", "normalize")  # arguments that may stand beside args, as in the SB3 zoo
_CRITERION = ("gamma", "horizon", "average")
_KEYS = {
    "": ("version", "envs", "agents", "seeds", *_CRITERION, "target", *_BUDGETS),
    "envs": ("name", "args", "label", *_CRITERION, *_BUDGETS),
    "agents": ("name", "args", "label", "envs", *_BUDGETS, *_RECIPE),
}
MOST_RUNS = 100_000


class StudyPlan(NamedTuple):
    runs: list[Run]
    target: float | None


class _Entry(NamedTuple):
    """A point of an entry's grid. `key` says where in the file its `table` is."""

    key: str
    choice: Choice
    table: dict[str, Any]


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
        envs, agents = (list(_entries(table, kind, path.parent)) for kind in ("envs", "agents"))
        budget, shared, cells = _budget(table), _criteria(table), []
        for env in envs:
            with _at(env.key):
                criteria = _criteria(env.table) if env.table.keys() & _CRITERION else shared
            cells.append((env, criteria, [a for a in agents if _runs_on(a, env, envs)]))
        size = sum(len(criteria) * len(chosen) * len(seeds) for _, criteria, chosen in cells)
        if not 0 < size <= MOST_RUNS:
            raise ModelError(
                f"the study has {size:,} runs. Give seeds and grids for 1 to {MOST_RUNS:,}."
            )
        seeds, runs = [validation.count("Each of seeds", seed, minimum=0) for seed in seeds], []
        for env, criteria, chosen in cells:
            with _at(env.key):
                loading.make_env(env.choice.reference, env.choice.arguments)
            for criterion, agent in itertools.product(criteria, chosen):
                label = env.choice.label + f", {criterion}" * (len(criteria) > 1)
                both = dataclasses.replace(env.choice, label=label), agent.choice
                own = _budget(agent.table) or _budget(env.table) or budget
                runs += [Run.under(criterion, *both, seed, **own) for seed in seeds]
                with _at(agent.key):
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


def _criteria(table: dict[str, Any]) -> list[Criterion]:
    grid = itertools.product(*(_values(key, table.get(key)) for key in ("gamma", "horizon")))
    return [
        criterion_of(gamma, horizon, table.get("average", False))
        for gamma, horizon in itertools.islice(grid, MOST_RUNS + 1)
    ]


def _runs_on(agent: _Entry, env: _Entry, envs: list[_Entry]) -> bool:
    """An agent's `envs` go by an entry's label, or else by its name."""
    if "envs" not in agent.table:
        return True
    known = [entry.table.get("label") or entry.table["name"] for entry in envs]
    with _at(agent.key):
        for name in (names := _values("envs", agent.table["envs"])):
            if name not in known:
                raise unknown("env of this study", str(name), known)
    return known[envs.index(env)] in names


def _budget(table: dict[str, Any]) -> dict[str, Any]:
    return {key: validation.count(key, table[key]) for key in _BUDGETS if key in table}


def _values(key: str, value: Any) -> list[Any]:
    if value == []:
        raise ModelError(f"{key} is an empty list. Give it at least one value.")
    return value if isinstance(value, list) else [value]


def _entries(table: dict[str, Any], kind: str, base: Path) -> Iterator[_Entry]:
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
            _budget(entry)
        yield from (_Entry(key, choice, entry) for choice in expanded)
