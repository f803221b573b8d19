"""SB3's callbacks and logger, for any agent. They are imported only by those who use them."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.utils import configure_logger
from stable_baselines3.common.vec_env import DummyVecEnv

_REPORT_STEPS = 100


class AsModel:
    """An agent as a callback's `model`. It takes the env's own observations, and saves itself.

    Anything else is asked of the SB3 algorithm, if there is one. So is `predict`, if callbacks see
    the env `as_it_is` in training.
    """

    def __init__(
        self, agent: Any, logger: Logger, algorithm: Any = None, as_it_is: bool = False
    ) -> None:
        self._agent, self.logger, self._algorithm = agent, logger, algorithm
        self.predict = (algorithm if as_it_is else agent).predict
        self.get_vec_normalize_env = algorithm.get_vec_normalize_env if as_it_is else lambda: None
        self._as_it_is = as_it_is

    def __getattr__(self, name: str) -> Any:
        return getattr(self._algorithm or self._agent, name)

    @property
    def num_timesteps(self) -> int:
        """An exact solver draws no samples, so its iterations count."""
        own = self._agent.samples or self._agent.iterations
        return int(self._algorithm.num_timesteps if self._algorithm else own)

    def get_env(self) -> Any:
        if self._algorithm:
            vector = self._algorithm.get_env()
            return vector if self._as_it_is else vector.unwrapped
        shell = DummyVecEnv.__new__(DummyVecEnv)
        shell.num_envs = 1
        return shell

    def save(self, path: str | Path) -> None:
        self._agent.save(path if Path(path).suffix else f"{path}.zip")


class Relay(CallbackList):
    """Gives the user's callbacks their `model`, and reports between updates."""

    def __init__(self, callbacks: list[Any], model: Any, report: Callable[[], bool]) -> None:
        super().__init__(callbacks)
        self._shown, self._report, self.going = model, report, True
        self._reported = model.num_timesteps

    def _init_callback(self) -> None:
        for callback in self.callbacks:
            callback.init_callback(self._shown)

    def _on_rollout_start(self) -> None:
        super()._on_rollout_start()
        if self.model.num_timesteps - self._reported >= _REPORT_STEPS:
            self._reported, self.going = self.model.num_timesteps, self._report()

    def _on_step(self) -> bool:
        self.going = self.going and super()._on_step()
        return self.going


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


def flattened(callbacks: list[Any]) -> Iterator[BaseCallback]:
    for callback in callbacks:
        yield from (
            flattened(callback.callbacks) if isinstance(callback, CallbackList) else [callback]
        )


@contextlib.contextmanager
def relayed(agent: Any, callbacks: list[Any], logger: Logger) -> Iterator[Callable[[Any], bool]]:
    """Yields a function to call after each iteration, which stands for all its samples."""
    model, each = AsModel(agent, logger), list(flattened(callbacks))
    last = model.num_timesteps

    def step(agent: Any) -> bool:
        nonlocal last
        now, verdicts = model.num_timesteps, []
        for callback in each:
            every = getattr(callback, "eval_freq", 0) or getattr(callback, "save_freq", 0) or 1
            if now // every > last // every:
                callback.n_calls = now - now % every - 1
                verdicts.append(callback.on_step())
        for name, value in agent._diagnostics.items():
            logger.record(name, value)
        logger.dump(last := now)
        return all(verdicts)

    for callback in each:
        callback.init_callback(model)  # type: ignore[arg-type]
        callback.on_training_start({"self": model}, {})
    try:
        yield step
        for callback in each:
            callback.on_training_end()
    finally:
        logger.close()
