"""JIT fallback: a kernel over the user's code is compiled only if it then agrees with Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import NDArray
from edp_gym.compiler import startup
from edp_gym.compiler.explanations import explain
from edp_gym.compiler.kernels import fuse
from edp_gym.compiler.libraries import UnlikePythonError
from edp_gym.draws.lazy_uniform import NotDiscreteError
from edp_gym.errors import describe, warn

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
                reason = refusal(error) if at[0] < 0 else f"compiled, {cause(error)}"
            if at[0] >= 0:
                self.python(int(at[0]), int(at[0]) + 1, *arguments)
            self._give_up(reason)
        return self.python(first, stop, *arguments)

    def agrees(self, probe: Callable[[Run], NDArray]) -> bool:
        """Whether the results so far are valid: `probe` must agree compiled and in Python."""
        found = probe(self) if self.compiled else None
        if found is None or not self.compiled:
            return True
        expected = probe(self.python)
        if found.shape != expected.shape or not agree(found, expected).all():
            self._give_up("compiled, it gives another result")
        return self.compiled

    def _give_up(self, reason: str) -> None:
        self.compiled, self._reason = False, reason

    def warn_if_slow(self) -> None:
        if reason := self._reason:
            self._reason = None
            warn_of_python(self._source, reason)


def refusal(error: Exception) -> str:
    return f"Numba cannot compile it: {explain(error)}"


def cause(error: Exception) -> str:
    """Of a failure of compiled code, where Python has none."""
    is_known = isinstance(error, UnlikePythonError)
    return str(error) if is_known else f"it fails where Python does not ({describe(error)})"


def agree(compiled: NDArray, in_python: NDArray) -> NDArray:
    """By entry. Numba's functions may round otherwise than Python's."""
    return np.isclose(compiled, in_python, 1e-6, 1e-12)


def warn_of_python(function: Any, reason: str) -> None:
    name = getattr(function, "__name__", "step")
    warn(f"{name} runs in Python, which is often 100 times slower, because {reason}.")
