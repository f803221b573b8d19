"""A model whose step function is the user's: compiled only if that gives what Python gives."""

import contextlib
import functools
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.operators import sampled
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.errors import ModelError
from edp_gym.models.noise import probe_noise, probe_pairs
from edp_gym.models.step_model import StepModel
from edp_gym.runtime.compiler import bytecode
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.compiler.intrinsics import borrow
from edp_gym.runtime.compiler.libraries import overloaded
from edp_gym.runtime.compiler.records import typed
from edp_gym.runtime.fallback import JitFallback, Run, cause
from edp_gym.runtime.rng.global_generators import GlobalDraws

# Compiled code is compared with Python on up to this many state-action pairs and noise points, and
# on about this many transitions in all. More would catch rarer differences, but delay the start.
_PAIRS, _POINTS, _COMPARISONS = 4000, 96, 12_000
# Beside fewer calls of a step than this, watching it would cost too much.
WATCHED_WORK = 64


class UserStepModel(StepModel):
    """A model over a user's step function, which a subclass's `_adapt` makes a `sampled.Step`.

    Attributes:
        step: the user's function.
        randomness_cure: how to write a step that takes its randomness from the model.
    """

    step: Callable[..., Any]
    randomness_cure: str
    _of_one_version: ClassVar[tuple[str, ...]] = ("_step",)
    _code: Capture | None = None
    _compiled: bool | None = None
    _expectation: Expectation | None = None

    @abstractmethod
    def _adapt(self, code: Capture) -> sampled.Step: ...

    @functools.cached_property
    def _step(self) -> sampled.Step:  # type: ignore[override]
        assert self._code
        return self._adapt(self._code)

    def _capture(self) -> Capture:
        return Capture(self.step)

    @functools.cached_property
    def _loop_shape(self) -> tuple[int, bool]:
        return self.n_actions if self.n_actions <= 32 else 0, bool(self.feasible.all())

    def refresh(self) -> None:
        code = self._capture()
        require_no_randomness("step", code, self.randomness_cure)
        is_known = code.is_complete or self._compiled
        if self._code is None or code.fingerprint != self._code.fingerprint:
            # Where the reason is the same, so is the warning.
            if self._code is None or not code.obstacle or code.obstacle != self._code.obstacle:
                self._compiled = None
            self._code, self._kernels = code, {}
            self.can_terminate, is_known = not bytecode.never_terminates(self.step), False
        for name in () if is_known else self._of_one_version:
            vars(self).pop(name, None)
        if not self._compiled:  # Python code may read anything, so its answers are never kept
            self._expectation, self.version = None, self.version + 1

    def fingerprint(self) -> str:
        return Capture(self.step).fingerprint

    def sample(self, state: int, action: int, w: Floats) -> tuple[int, float, bool]:
        try:
            return self._step(self._data, state, action, borrow(w))
        except Exception as error:
            raise self._failure(state, action, error) from error

    @property
    def compiled(self) -> bool:
        if self._compiled is None:
            self.refresh()
            self.require_repeatable()
            self._compiled = True
            try:
                kernel = self._checked_kernel()
            except BaseException:
                self._compiled = None
                raise
            if not kernel.compiled:
                self._give_up_compiling()
                kernel.warn_if_slow()
        return bool(self._compiled)

    def _give_up_compiling(self) -> None:
        self._compiled, self._kernels = False, {}

    def _in_python(self, pairs: Ints, w: Floats) -> Floats:
        """A row (next state, reward, terminated) for each pair. It is NaN where `step` fails."""
        rows, w, n_actions = np.full((len(pairs), 3), np.nan), borrow(w), self.n_actions
        with warnings.catch_warnings(action="ignore"):
            for k, pair in enumerate(pairs.tolist()):
                with contextlib.suppress(Exception):
                    rows[k] = self._step(self._data, pair // n_actions, pair % n_actions, w)
        return rows

    def _probes(self, comparisons: int) -> Iterator[tuple[Ints, Floats]]:
        """Every noise point, with its share of the pairs. Every pair is in some share."""
        pairs = probe_pairs(self.feasible, min(_PAIRS, comparisons))
        points = probe_noise(self.distribution, _POINTS).points
        share = min(len(pairs), -(-comparisons // len(points)))
        for k, w in enumerate(points):
            yield pairs[(k * share + np.arange(share)) % len(pairs)], w

    def require_repeatable(self) -> None:
        assert self._code
        for pairs, w in self._probes(_POINTS):
            with no_global_draws(self._code, self.randomness_cure):
                first, second = self._in_python(pairs, w), self._in_python(pairs, w)
            if not (same := np.isclose(first, second, 0, 0, equal_nan=True).all(axis=1)).all():
                raise unrepeatable(self._name(pairs[~same][0]), self.randomness_cure)

    def spread(self, run: Callable[[int, int], object], items: int, work: float) -> None:
        """Python code can remember things, and draw from other generators, so it is watched."""
        if self.compiled or work < WATCHED_WORK or not self._code:
            return super().spread(run, items, work)
        before = self._in_python(*self._witness)
        with no_global_draws(self._code, self.randomness_cure):
            super().spread(run, items, work)
        if not np.array_equal(before, self._in_python(*self._witness), equal_nan=True):
            raise unrepeatable("before and after other calls", self.randomness_cure)

    @functools.cached_property
    def _witness(self) -> tuple[Ints, Floats]:
        return probe_pairs(self.feasible, 4)[:4], probe_noise(self.distribution, 1).points[0]

    def _checked_kernel(self) -> JitFallback:
        """It stays compiled only if it gives Python's transitions, and fails where Python does."""
        kernel = JitFallback(_probing(self._step), self.step)

        def outcomes(pairs: Ints, w: Floats, run: Run) -> Floats:
            rows = np.empty((len(pairs), 3))
            run(0, len(pairs), self._data, *np.divmod(pairs, self.n_actions), np.array(w), rows)
            return rows

        for pairs, w in self._probes(_COMPARISONS):
            if not kernel.compiled:
                break
            expected = self._in_python(pairs, w)
            fails = np.isnan(expected[:, 0])
            probe = functools.partial(outcomes, pairs[~fails], w)
            kernel.agrees(probe, expected[~fails], map(self._name, pairs[~fails]))
            for pair in pairs[fails][:3]:
                kernel.fails_too(functools.partial(outcomes, pair[None], w), self._name(pair))
        return kernel

    def unlike_python(self, state: int, error: Exception) -> ModelError:
        self._give_up_compiling()
        return ModelError(
            f"In state {self.states.name(state)}, compiled code cannot follow step: "
            f"{cause(error)}. Until that is changed, this model runs step in Python, so calling "
            "learn again works too."
        )

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in self._of_one_version}

    def _name(self, pair: Any) -> str:
        return self.pair_name(*divmod(int(pair), self.n_actions))


def _probing(step: sampled.Step) -> Run:
    def run(
        at: Ints,
        first: int,
        stop: int,
        data: Any,
        states: Ints,
        actions: Ints,
        w: Floats,
        out: Floats,
    ) -> None:
        for k in range(first, stop):
            at[0] = k
            out[k, 0], out[k, 1], out[k, 2] = step(data, states[k], actions[k], borrow(w))

    return run


def require_no_randomness(name: str, code: Capture, cure: str) -> None:
    if code.randomness:
        raise ModelError(
            f"{name} draws from {code.randomness}. No seed fixes those numbers, and no exact "
            f"solver or certificate can allow for them. {cure}"
        )


@contextlib.contextmanager
def no_global_draws(code: Capture, cure: str) -> Iterator[None]:
    """Refuse a step that draws from a global generator in this block, as a library may for it."""
    with GlobalDraws(thorough=False) as draws:
        yield
    if draws.seen and not code.seeds:
        raise ModelError(
            "step draws from a global generator, perhaps inside a library, as pandas' sample does "
            f"without random_state. No exact solver or certificate can allow for that. {cure}"
        )


def unrepeatable(where: str, cure: str) -> ModelError:
    return ModelError(
        f"step gave two results for the same state, action and noise ({where}), so it has a "
        f"memory or randomness of its own. Keep all that it remembers in the state. {cure}"
    )


@overloaded
def is_flag(terminated: Any) -> bool:
    """Whether a step's third value is a boolean, rather than a duration or a dict, say."""
    return bool(np.size(terminated) == 1 and (not terminated or terminated == 1))


@typed(is_flag)
def _is_flag_compiled(terminated: Any) -> Any:
    from numba import types

    if isinstance(terminated, types.Number | types.Boolean | types.Optional):
        return lambda terminated: not terminated or terminated == 1
    return lambda terminated: not terminated


def not_a_flag(value: str) -> str:
    return (
        f"{value} as its third value, which says whether the episode has terminated. "
        "Return True or False there"
    )


def reward_limits(reward_range: tuple[float, float] | None) -> tuple[float, float]:
    """The range with room for rounding, in the form that `within` takes."""
    low, high = np.clip(reward_range or (-np.inf, np.inf), -1e307, 1e307)
    slack = 1e-9 * max(-low, high) + 1e-300
    return float(low - slack), float(high + slack)
