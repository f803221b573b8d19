"""Torch's threads and the global generators, which SB3 would otherwise change for everyone."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """That is the fastest for small networks, and keeps results apart from the core count."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def swap_generators(state: Any) -> Any:
    """Set the global generators of Python, NumPy and torch, and return their old state."""
    import torch

    old = random.getstate(), np.random.get_state(), torch.get_rng_state()  # noqa: NPY002
    if state is not None:
        random.setstate(state[0])
        np.random.set_state(state[1])  # noqa: NPY002
        torch.set_rng_state(state[2])
    return old
