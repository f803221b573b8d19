"""Reads ``--env``, ``--agent`` and their arguments into labelled choices."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edp_gym.adapters.expressions import parse_assignment, parse_call
from edp_gym.errors import ModelError, unknown
from edp_gym.experiments import loading
from edp_gym.experiments.run import Choice


def choose(
    reference: str,
    arguments: dict[str, Any],
    shown: Sequence[str] = (),
    base: Path = Path(),
    label: str = "",
) -> Choice:
    """A choice whose label has the `shown` arguments. The paths of files are made absolute."""
    if path := loading.file_in(reference):
        name = f":{reference.rpartition(':')[2]}" if path.suffix == ".py" else ""
        reference, label = f"{(base / path).resolve()}{name}", label or name[1:] or path.name
    label = label or reference
    if shown:
        label += f"({', '.join(f'{name}={arguments[name]}' for name in shown)})"
    files = {
        name: str((base / value).resolve())
        for name, value in arguments.items()
        if isinstance(value, str) and "." in value and os.path.isfile(base / value)
    }
    return Choice(reference, arguments | files, label)


def _spelt(text: str) -> tuple[str, dict[str, Any]]:
    """``name`` or ``name(key=value, ...)``."""
    if not text.rstrip().endswith(")"):
        return text, {}
    start = re.search(r"\(\s*(\w+\s*=|\))", text)
    if not start:
        raise ModelError(f"Cannot read {text!r}. Name each argument, as in evi(n=10).")
    _, positional, keywords = parse_call("f" + text[start.start() :])
    assert not positional
    return text[: start.start()].strip(), keywords


def env_choices(texts: Sequence[str], assignments: Sequence[str]) -> list[Choice]:
    """`assignments` apply to every env."""
    shared = dict(map(parse_assignment, assignments))
    return [
        choose(name, shared | arguments, list(arguments)) for name, arguments in map(_spelt, texts)
    ]


def agent_choices(texts: Sequence[str], assignments: Sequence[str]) -> list[Choice]:
    """Each of `assignments` applies to the agents that take it, and there must be one."""
    shared, spelt = dict(map(parse_assignment, assignments)), [_spelt(text) for text in texts]
    taken = [loading.agent_settings(name) if shared else [] for name, _ in spelt]
    known = dict.fromkeys(name for names in taken for name in names)
    for name in shared.keys() - known:
        raise unknown("agent argument", name, known)
    return [
        choose(
            name, {key: shared[key] for key in shared if key in names} | arguments, list(arguments)
        )
        for (name, arguments), names in zip(spelt, taken, strict=True)
    ]
