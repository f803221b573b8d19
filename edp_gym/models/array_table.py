"""Reads a transition table from an .npz file."""

import io
from typing import Any

import numpy as np

from edp_gym import storage, validation
from edp_gym.errors import ModelError, describe, unknown
from edp_gym.models.tabular import TabularMDP

_NAMES = ("transitions", "rewards", "feasible", "terminal", "start", "s_indices", "a_indices")


def read_arrays(path: storage.PathLike, start: Any) -> TabularMDP:
    try:
        with np.load(io.BytesIO(storage.read_bytes(path)), allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.infolist())
            validation.require_memory(3 * size, f"Reading {path}", "Use a smaller table.")
            arrays = dict(archive)
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"{path} is not an .npz file of numbers ({describe(error)}).") from None
    for name in arrays.keys() - _NAMES:
        raise unknown(f"array in {path}:", name, _NAMES)
    if missing := [name for name in _NAMES[:2] if name not in arrays]:
        raise ModelError(f"{path} lacks the array {missing[0]!r}. Save it under that name.")
    if start is None and "start" in arrays:
        start = arrays["start"][()]
    arrays["start"] = start
    try:
        if "s_indices" not in arrays and "a_indices" not in arrays:
            return TabularMDP(**arrays)
        if "feasible" in arrays:
            raise ModelError(
                "In state-action pair form, the pairs given are the feasible ones. Drop feasible."
            )
        return TabularMDP.from_quantecon(**arrays)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
