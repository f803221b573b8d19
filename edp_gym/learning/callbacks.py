"""Sorts what `learn` is given as callbacks, without importing SB3 unless one of them is its own."""

import inspect
from typing import Any

from edp_gym.errors import ModelError, shown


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
    from edp_gym.learning.sb3_callbacks import without_bars

    return functions, *without_bars(for_sb3)
