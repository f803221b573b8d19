"""Reads an agent's arguments: its settings, `learn`'s callbacks, and the time in `predict`."""

import functools
import inspect
from typing import Any

import numpy as np

from edp_gym.aliases import Ints
from edp_gym.bellman.criteria.choosing import CRITERION_KEYWORDS
from edp_gym.errors import ModelError, shown, unknown, warn


@functools.cache
def _signature(kind: type) -> inspect.Signature:
    return inspect.signature(kind.__init__)  # type: ignore[misc]


_FEW_ITERATIONS, _ENOUGH_ITERATIONS = 3, 10


def setting_names(kind: type) -> tuple[list[str], bool]:
    """The settings that an agent class names, and whether it takes others too."""
    parameters = list(_signature(kind).parameters.values())[2:]
    named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def bind_settings(kind: type, arguments: tuple[Any, ...], given: dict[str, Any]) -> dict[str, Any]:
    """Every argument but the env, by name."""
    names, open_ended = setting_names(kind)
    signature = _signature(kind)
    env_name = list(signature.parameters)[1]
    for name in given:
        if name not in names and name != env_name and not open_ended:
            raise unknown(f"{kind.__name__} argument", name, names)
    bound = signature.bind(None, *arguments, **given)
    bound.apply_defaults()
    extra = {name: value for name, value in given.items() if name != env_name}
    if kind.__init__.__module__.startswith("edp_gym."):  # type: ignore[misc]
        names = [name for name in names if name not in CRITERION_KEYWORDS]  # unless given
    return {name: bound.arguments[name] for name in names} | extra


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # some built-in functions have no signature
        pass
    return True


def sorted_callbacks(callback: Any) -> tuple[list[Any], list[Any], bool]:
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
    from edp_gym.learning.sb3.callbacks import without_bars

    return functions, *without_bars(for_sb3)


def read_clock(state: Any, episode_start: Any, count: int, horizon: int) -> tuple[Ints, Any]:
    """Each observation's time, and what else the agent remembers. No `state` means time 0."""
    times, *memory = state if isinstance(state, tuple) and state else (state,)
    times = np.ravel(0 if times is None else times)
    if times.dtype.kind not in "iu" or len(times) not in (1, count) or (times < 0).any():
        raise ModelError(
            f"state must be what predict last returned, or the time from 0, not {shown(state)}."
        )
    starts = np.ravel(False if episode_start is None else episode_start)
    times = np.where(starts, 0, np.broadcast_to(times, count))
    if (times >= horizon).any():
        warn(
            f"An episode has outlasted the horizon of {horizon} steps, so the agent keeps to its "
            f"last step's policy. Give the env max_episode_steps={horizon}, and pass state=None or "
            "episode_start to predict when an episode begins."
        )
    return times, tuple(memory) or None


def too_few_iterations(samples: int, costs: dict[str, float], each: float) -> str:
    """For `Agent.misfit`. An iteration takes `each`, and `costs` for a unit of these settings."""
    if samples >= _FEW_ITERATIONS * each:
        return ""
    least, spare = sum(costs.values()), samples / _ENOUGH_ITERATIONS - sum(costs.values())
    fitting = (
        f"{name}={1 + int(max(spare, 0) / len(costs) / cost)}" for name, cost in costs.items()
    )
    more = "" if spare >= 0 else f" and {_ENOUGH_ITERATIONS * least:,.0f} samples"
    smaller = f"{', '.join(fitting)}{more}, or else " * (each > least)
    return (
        f"An iteration takes about {each:,.0f} samples, and the budget is {samples:,}. For "
        f"{_ENOUGH_ITERATIONS} iterations, use {smaller}{_ENOUGH_ITERATIONS * each:,.0f} samples."
    )
