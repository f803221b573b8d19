"""The package's exceptions and warning, and functions that format their messages."""

import contextlib
import difflib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator

_ANOTHER_CRITERION = "Use average=True for the reward per step, or a horizon, or gamma below 1."


class ModelError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class TooManyStatesError(ModelError):
    """The states are too many to enumerate, so only function approximation will do."""


class BrokenEnvError(ModelError):
    """An env breaks Gymnasium's API, so that no method can use it."""


class HiddenStateError(ModelError):
    """An env's observation is not its whole state, so it has no table."""


class MinusInfinityError(ModelError):
    """A reward of −∞, which exact solvers avoid and samples cannot average."""


class InfiniteTotalError(ModelError):
    """An infinite total reward. `naming_states` gets its state index, cause and any cure."""


@contextlib.contextmanager
def naming_states(name: Callable[[int], str]) -> Iterator[None]:
    """Turn an `InfiniteTotalError` into a `ModelError` that names the state."""
    try:
        yield
    except InfiniteTotalError as error:
        state, cause, *cures = error.args
        cure = cures[0] if cures else _ANOTHER_CRITERION
        raise ModelError(
            f"The total reward from state {name(state)} is not finite: {cause}. {cure}"
        ) from None


class ModelWarning(UserWarning):
    """A warning about a result or its speed."""


def warn(message: str) -> None:
    """Issue a `ModelWarning` that points at the caller's code rather than ours."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("edp_gym."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ModelWarning, stacklevel=level)


def unknown(kind: str, name: object, valid: Iterable[str]) -> ModelError:
    """The error for a mistyped name, with the nearest valid one."""
    names = {option.lower(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    if not names:
        hint = " There are none to choose from."
    elif len(names) <= 30:
        hint += f" Choose from: {', '.join(names.values())}."
    return ModelError(f"Unknown {kind} {name!r}.{hint}")


def excerpt(text: str, width: int = 50) -> str:
    """The start of a text, with a mark if it goes on."""
    return text if len(text) <= width else f"{text[: width - 1]}…"


def shown(value: object, width: int = 80) -> str:
    """A user's value, as a message quotes it."""
    return excerpt(repr(value), width)


def describe(error: BaseException) -> str:
    """An exception's type and message, on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}".rstrip(": .")
