"""Shortens Numba's error reports to a cause, a source line and a suggested fix."""

import linecache
import re
from pathlib import Path

from edp_gym.compiler.capture import NotCompilableError
from edp_gym.compiler.libraries import UnlikePythonError
from edp_gym.errors import describe, excerpt

_HINTS = {
    r">>> \w+\([^\n]*axis=": "Do without axis, by a loop over the rows",
    r"Unknown attribute '(\w+)' of type Module": "Make {} a number, tuple, array or plain function",
    r"Can't unify return type|Cannot unify": "Keep to one type and length on every branch",
    r"getitem\((?:Named)?Tuple": "To index a tuple by a variable, make its items of one type",
    r"getiter|iterator_type": "To loop over a tuple, make its items of one type",
    r"Resolution failure|of type \w+Rng\(": "Draw by a method that compiles, in 1-D arrays at most",
    r"yield": "Write the generator as a for loop",
    r"setitem|setattr|Cannot resolve setattr": "Keep what changes in local variables",
    r"Untyped global name '(\w+)'": "Do without {}, or work its result out beforehand",
}
_GENERAL_HINT = "Use only numbers, tuples, NumPy arrays and plain functions there"


def explain(error: BaseException) -> str:
    if isinstance(error, UnlikePythonError):
        return str(error)
    if isinstance(error, NotCompilableError):
        return f"{error}. {_GENERAL_HINT}"
    report = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip(" .:>") for line in report.splitlines()]
    informative = [line for line in lines if line and not line.startswith("Failed in")] or [
        describe(error)
    ]
    cause = informative[1] if informative[0].startswith("No implementation") else informative[0]
    cause = re.sub(r" of type Module.*|_[0-9a-f]{8}_[0-9a-f]{32}", "", excerpt(cause, 160))
    cause = re.sub(r"Module\(<module 'captured_\w+'>\)", "a table or an object", cause)
    cause = re.sub(r"SeriesData\(.*", "a Series, ...)", cause)
    if informative[0].startswith("No implementation"):
        cause = f"it has no {cause}"
    hints = (
        hint.format(*m.groups())
        for pattern, hint in _HINTS.items()
        if (m := re.search(pattern, report))
    )
    return f"{cause}{_location(report)}. {next(hints, _GENERAL_HINT)}"


def _location(report: str) -> str:
    """The innermost line that is the user's, with its text."""
    ours = Path(__file__).parents[1]
    for file, line in re.findall(r'File "([^"]+)", line (\d+)', report):
        path = Path(file).resolve()
        if not path.is_relative_to(ours) and "numba" not in path.parts:
            text = excerpt(linecache.getline(file, int(line)).strip(), 70)
            return f" ({path.name}, line {line}{f': `{text}`' if text else ''})"
    return ""
