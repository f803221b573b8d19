"""A kernel over the user's code is compiled only if it then agrees with Python."""

import contextlib
import itertools
import linecache
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from edp_gym.aliases import NDArray
from edp_gym.errors import describe, excerpt, warn
from edp_gym.runtime.compiler import startup
from edp_gym.runtime.compiler.capture import NotCompilableError
from edp_gym.runtime.compiler.kernels import fuse
from edp_gym.runtime.compiler.libraries import UnlikePythonError
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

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


Run = Callable[..., Any]


class JitFallback:
    """Runs a kernel compiled, and falls back to Python if that fails or gives another result.

    The kernel takes ``(at, first, stop, ...)``, and notes in ``at[0]`` the item that it is on.
    Where compiled code fails, Python tries that item, so that the error is the user's own.
    """

    def __init__(self, kernel: Run, source: Any, compiles: bool = True) -> None:
        self._kernel, self._source = kernel, source
        self._reason: str | None = None
        self._fused: Run | None = None
        self.compiled = compiles and not startup.is_disabled()

    def python(self, first: int, stop: int, *arguments: Any) -> Any:
        return self._kernel(np.zeros(1, np.int64), first, stop, *arguments)

    def __call__(self, first: int, stop: int, *arguments: Any) -> Any:
        if self.compiled:
            at = np.full(16, -1)  # a cache line to itself
            try:
                self._fused = self._fused or fuse(self._kernel)
                return self._fused(at, first, stop, *arguments)
            except NotDiscreteError:
                raise
            except Exception as error:
                refused = f"Numba cannot compile it: {explain(error)}"
                reason = refused if at[0] < 0 else f"compiled, {cause(error)}"
            if at[0] >= 0:
                self.python(int(at[0]), int(at[0]) + 1, *arguments)
            self._give_up(reason)
        return self.python(first, stop, *arguments)

    def agrees(
        self,
        probe: Callable[[Run], NDArray],
        expected: NDArray | None = None,
        names: Iterable[str] = (),
    ) -> bool:
        """Whether the results so far are valid: `probe` must agree compiled and in Python.

        Args:
            expected: what it gives in Python, if that is known.
            names: for the rows of its result, in a warning.
        """
        compiled = np.asarray(probe(self), float) if self.compiled else None
        if compiled is None or not self.compiled:
            return True
        expected = np.asarray(probe(self.python) if expected is None else expected, float)
        # Numba's functions may round otherwise than Python's, but whole numbers must be equal.
        close: Any = compiled.shape == expected.shape and np.where(
            (compiled == np.round(compiled))
            & (expected == np.round(expected))
            & (expected < 2**40),
            compiled == expected,
            np.isclose(compiled, expected, 1e-6, 1e-12),
        )
        if not np.all(close):
            wrong = (name for row, name in enumerate(names) if not close[row].all())
            where = "".join(f" in {name}" for name in itertools.islice(wrong, 1))
            self._give_up(f"compiled, it gives another result{where}")
        return self.compiled

    def fails_too(self, probe: Callable[[Run], NDArray], where: str) -> None:
        """`probe` raises an error in Python, and so it must when compiled."""
        with contextlib.suppress(Exception):
            if self.compiled:
                probe(self)
                self._give_up(f"compiled, it goes on where Python fails, in {where}")

    def _give_up(self, reason: str) -> None:
        self.compiled, self._reason = False, reason

    def warn_if_slow(self) -> None:
        if reason := self._reason:
            self._reason = None
            name = getattr(self._source, "__name__", "step")
            warn(f"{name} runs in Python, which is often 100 times slower, because {reason}.")


def cause(error: Exception) -> str:
    """Of a failure of compiled code, where Python has none."""
    is_known = isinstance(error, UnlikePythonError)
    return str(error) if is_known else f"it fails where Python does not ({describe(error)})"
