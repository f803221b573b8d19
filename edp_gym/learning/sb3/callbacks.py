"""SB3's callbacks and logger, for any agent. They are imported only by those who use them."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    ConvertCallback,
    ProgressBarCallback,
    StopTrainingOnMaxEpisodes,
)
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.utils import configure_logger
from stable_baselines3.common.vec_env import DummyVecEnv, unwrap_vec_normalize

from edp_gym.errors import ModelError, warn

_REPORT_STEPS = 100
# What SB3 shows a callback of the last step of a rollout.
_ROLLOUT_LOCALS = frozenset({"actions", "dones", "infos", "new_obs", "rewards"})
_CURE = "Use one of SB3's algorithms, or give as the callback a function of the agent."


def as_callback(given: Any) -> BaseCallback:
    """SB3 also takes a function of its locals and globals."""
    return given if hasattr(given, "on_step") else ConvertCallback(given)


def flattened(callbacks: list[Any]) -> Iterator[BaseCallback]:
    for callback in callbacks:
        if isinstance(callback, CallbackList):
            yield from flattened(callback.callbacks)
        else:
            yield as_callback(callback)


def without_bars(callbacks: list[Any]) -> tuple[list[Any], bool]:
    """The callbacks other than progress bars, and whether there was one: `learn` draws its own."""
    each = list(flattened(callbacks))
    others = [callback for callback in each if not isinstance(callback, ProgressBarCallback)]
    return others, len(others) < len(each)


def require_raw_observations(callbacks: list[Any]) -> None:
    """Refuse an evaluation that would normalise what `predict` normalises again."""
    for callback in callbacks:
        normaliser = unwrap_vec_normalize(getattr(callback, "eval_env", None))  # type: ignore[arg-type]
        if normaliser and normaliser.norm_obs:
            raise ModelError(
                f"The env of {type(callback).__name__} is a VecNormalize, but this agent takes the "
                "env's own observations, and keeps any statistics itself. Evaluate without it."
            )


@contextlib.contextmanager
def _lent(model: Any, attributes: dict[str, Any]) -> Iterator[None]:
    """Give the model these attributes while a callback runs."""
    vars(model).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(model)[name]


def saver(agent: Any) -> Callable[..., None]:
    """A callback's `model.save`: our format, under the name that SB3 would give the file."""

    def save(path: str | Path) -> None:
        type(agent).save(agent, path if Path(path).suffix else f"{path}.zip")

    return save


class Relay(CallbackList):
    """Runs the user's callbacks inside an SB3 algorithm, and reports between its updates.

    Their `model` is the algorithm. While they run, it has the `methods` in place of its own.
    """

    def __init__(
        self, callbacks: list[Any], methods: dict[str, Any], report: Callable[[], bool]
    ) -> None:
        super().__init__(callbacks)
        self._methods, self._report, self.going = methods, report, True

    def _init_callback(self) -> None:
        self._reported = self.model.num_timesteps
        with _lent(self.model, self._methods), warnings.catch_warnings():
            if "predict" in self._methods:  # it takes the observations of a plain env
                warnings.filterwarnings("ignore", "Training and eval env are not of the same")
            super()._init_callback()

    def _on_training_start(self) -> None:
        with _lent(self.model, self._methods):
            super()._on_training_start()

    def _on_rollout_start(self) -> None:
        with _lent(self.model, self._methods):
            super()._on_rollout_start()
        if self.model.num_timesteps - self._reported >= _REPORT_STEPS:
            self._reported, self.going = self.model.num_timesteps, self._report()

    def _on_step(self) -> bool:
        if self.going and self.callbacks:
            with _lent(self.model, self._methods):
                self.going = super()._on_step()
        return self.going

    def _on_rollout_end(self) -> None:
        with _lent(self.model, self._methods):
            super()._on_rollout_end()

    def _on_training_end(self) -> None:
        with _lent(self.model, self._methods):
            super()._on_training_end()


class Latest(KVWriter):
    """Keeps what a logger last wrote of training and of rollouts."""

    def __init__(self, scalars: dict[str, float], units: Callable[[str], float]) -> None:
        self._scalars, self._units = scalars, units

    def write(self, key_values: dict[str, Any], key_excluded: Any, step: int = 0) -> None:
        """It is the first writer, so the others get the env's units too."""
        for name, value in key_values.items():
            with contextlib.suppress(TypeError, ValueError):
                if name.startswith(("train/", "rollout/")):
                    key_values[name] = self._scalars[name] = float(value) * self._units(name)

    def close(self) -> None:
        """There is nothing to close."""


def logger_for(folder: Any, name: str, fresh: bool, verbose: int = 0) -> Logger:
    """One that writes nothing leaves no temporary folder behind."""
    if not folder and not verbose:
        return Logger(None, [])
    return configure_logger(verbose, folder and str(folder), name, fresh)


class _Locals(dict[str, Any]):
    """The `locals` of an agent that has no rollout to show."""

    def _lack(self, name: object) -> str:
        agent = type(self["self"]).__name__
        return f"{agent} calls back between iterations, and has no locals[{name!r}]. {_CURE}"

    def __missing__(self, name: str) -> Any:
        raise ModelError(self._lack(name))

    def __contains__(self, name: object) -> bool:
        if name in _ROLLOUT_LOCALS:
            warn(self._lack(name))
        return super().__contains__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def _steps(agent: Any) -> int:
    """An exact solver draws no samples, so its iterations count."""
    return int(agent.samples or agent.iterations)


@contextlib.contextmanager
def _as_model(agent: Any, logger: Logger) -> Iterator[None]:
    """Give one of our agents what callbacks ask of a model, and name what it cannot give."""
    name, no_env = type(agent).__name__, DummyVecEnv.__new__(DummyVecEnv)
    no_env.num_envs = 1
    attributes = {
        "num_timesteps": _steps(agent),
        "logger": logger,
        "dump_logs": lambda: logger.dump(_steps(agent)),
        "get_env": lambda: no_env,
        "get_vec_normalize_env": lambda: None,
        "save": saver(agent),
    }
    before = set(vars(agent))
    try:
        with _lent(agent, attributes):
            yield
    except AttributeError as error:
        if error.obj is not agent and error.obj is not no_env:
            raise
        lacking = error.name if error.obj is agent else "training_env"
        raise ModelError(f"{name} has no {lacking} to give a callback. {_CURE}") from error
    for added in vars(agent).keys() - before - set(dir(type(agent))):
        if not added.startswith("_"):
            warn(f"A callback set {added}, which {name} does not have, so that changes nothing.")


@contextlib.contextmanager
def relayed(
    agent: Any, callbacks: list[Any], logger: Logger, total_timesteps: float
) -> Iterator[Callable[[Any], bool]]:
    """Yields a function to call after each iteration of one of our agents.

    To the callbacks an iteration is a rollout, with one step that stands for all its samples.
    """
    last = _steps(agent)

    def step(agent: Any) -> bool:
        nonlocal last
        now, verdicts = _steps(agent), []
        with _as_model(agent, logger):
            for callback in callbacks:
                callback.on_rollout_start()
                every = getattr(callback, "eval_freq", 0) or getattr(callback, "save_freq", 0) or 1
                if now // every > last // every:
                    callback.n_calls = now - now % every - 1
                    verdicts.append(callback.on_step())
                callback.on_rollout_end()
        for name, value in agent._diagnostics.items():
            logger.record(name, value)
        logger.dump(last := now)
        return all(verdicts)

    with contextlib.closing(logger):
        require_raw_observations(callbacks)
        if any(isinstance(callback, StopTrainingOnMaxEpisodes) for callback in callbacks):
            raise ModelError(
                f"{type(agent).__name__} shows a callback no episodes, so "
                "StopTrainingOnMaxEpisodes cannot count them. Give learn a total_timesteps."
            )
        with _as_model(agent, logger):
            for callback in callbacks:
                callback.init_callback(agent)
                callback.on_training_start(_Locals(self=agent, total_timesteps=total_timesteps), {})
        yield step
        with _as_model(agent, logger):
            for callback in callbacks:
                callback.on_training_end()
