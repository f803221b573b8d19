"""`learn`: its budgets, its callbacks and its progress."""

import contextlib
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

from edp_gym import deadline, validation
from edp_gym.errors import ModelError, shown
from edp_gym.learning.certified import Certified
from edp_gym.progress import learning_bar


class Budget(NamedTuple):
    """Learning stops once either count is reached."""

    samples: float = math.inf
    iterations: float = math.inf


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # some built-in functions have no signature
        pass
    return True


def _sorted_callbacks(callback: Any) -> tuple[list[Any], list[Any], bool]:
    """The functions of the agent, SB3's callbacks, and whether one of those is a progress bar."""
    given = callback if isinstance(callback, list | tuple) else [callback] * (callback is not None)
    functions, for_sb3 = [], []
    for each in given:
        if _takes(each, 1) and not hasattr(each, "on_step"):
            functions.append(each)
        elif _takes(each, 2) or hasattr(each, "on_step"):
            for_sb3.append(each)
        else:
            raise ModelError(f"callback must be a function of the agent, not {shown(each)}.")
    if not for_sb3:
        return functions, [], False
    from edp_gym.learning.sb3_callbacks import without_bars

    return functions, *without_bars(for_sb3)


class Learner(Certified, ABC):
    """The part of an `Agent` that learns."""

    samples: int
    iterations: int
    converged: bool
    _diagnostics: Mapping[str, float] = MappingProxyType({})  # the latest, by TensorBoard tag
    tensorboard_log: Any = "runs"

    def learn(
        self,
        total_timesteps: int | None = None,
        *,
        iterations: int | None = None,
        callback: Any = None,
        progress_bar: bool = False,
        tb_log_name: str | None = None,
    ) -> Self:
        """Learn from `total_timesteps` more samples, or for `iterations` more iterations.

        Only a proof cuts an iteration short, so the last may exceed `total_timesteps`. With both,
        the first to run out ends the call; with neither, the agent's documented default applies.

        Args:
            callback: a function of the agent, which is called as learning goes on and stops it by
                returning False; an SB3 callback; or a list of either. An SB3 callback counts
                samples as its steps, but is called only between iterations.
            tb_log_name: log residuals and losses under this name, in `tensorboard_log`.
        """
        if self._cannot_learn:
            raise ModelError(self._cannot_learn)
        functions, sb3_callbacks, has_bar = _sorted_callbacks(callback)
        self._begin()
        first, goal = Budget(self.samples, self.iterations), self._goal(total_timesteps, iterations)
        with (
            learning_bar(type(self).__name__, progress_bar or has_bar) as show,
            self._with_sb3(sb3_callbacks, tb_log_name, goal) as relays,
        ):
            watchers = [*relays, *functions]
            diagnose = self._diagnostician() if watchers else None

            def go_on() -> bool:
                show(self.fraction_done(first, goal), self.samples)
                self._diagnostics = {**self._diagnostics, **(diagnose() if diagnose else {})}
                verdicts = [watcher(self) for watcher in watchers]
                going = all(verdict is None or verdict for verdict in verdicts)
                return going and not deadline.has_passed() and self.has_work_left(goal)

            try:
                if self.has_work_left(goal):
                    self._drop_certificate()
                    self._run(goal, go_on)
            finally:
                self._finish_learning()
        return self

    @contextlib.contextmanager
    def _with_sb3(
        self, callbacks: list[Any], tb_log_name: str | None, goal: Budget
    ) -> Iterator[list[Any]]:
        """Yields functions of the agent that stand for SB3's callbacks and logger, if any."""
        if not callbacks and not tb_log_name:
            yield []
            return
        from edp_gym.learning import sb3_callbacks

        folder = tb_log_name and self.tensorboard_log
        logger = sb3_callbacks.logger_for(folder, tb_log_name or "", not self.iterations)
        with sb3_callbacks.relayed(self, callbacks, logger, min(goal)) as step:
            yield [step]

    def _diagnostician(self) -> Callable[[], dict[str, float]] | None:
        """A function that gives those scalars which are worked out only for a callback."""
        return None

    def misfit(self, samples: int) -> str:
        """Why so many samples would buy too few iterations, and settings that fit, or else ""."""
        return ""

    def default_budget(self) -> Budget:
        """How much `learn()` does when it is given no budget."""
        return self._default_budget()

    def _goal(self, samples: int | None, iterations: int | None) -> Budget:
        more = self._default_budget() if samples is None and iterations is None else Budget()
        if samples is not None:
            more = more._replace(samples=validation.count("total_timesteps", samples, 0))
        if iterations is not None:
            more = more._replace(iterations=validation.count("iterations", iterations, 0))
        return Budget(self.samples + more.samples, self.iterations + more.iterations)

    def has_work_left(self, goal: Budget) -> bool:
        """Whether learning towards these counts would go on."""
        room = self.samples < goal.samples and self.iterations < goal.iterations
        return room and not self.converged

    def fraction_done(self, first: Budget, goal: Budget) -> float:
        """How far learning has come from the counts `first`."""
        counts = zip((self.samples, self.iterations), first, goal, strict=True)
        return 1.0 if self.converged else max((now - a) / (b - a) for now, a, b in counts)

    def _begin(self) -> None:
        """Called at the start of each `learn`."""

    def _finish_learning(self) -> None:
        """Called at the end of each `learn`, however that comes."""

    @abstractmethod
    def _default_budget(self) -> Budget: ...

    @abstractmethod
    def _run(self, goal: Budget, go_on: Callable[[], bool]) -> None:
        """Learn towards `goal`, calling `go_on` after each piece of work until it says no."""

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"diagnostics": dict(self._diagnostics)}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._diagnostics = state.get("diagnostics", {})
