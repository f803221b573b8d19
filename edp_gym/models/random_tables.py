"""Random sparse transition tables, for the random MDP and the random game."""

from typing import Any

import numpy as np
from scipy import sparse

from edp_gym import validation
from edp_gym.errors import ModelError
from edp_gym.models.model import require_room


def random_transitions(
    n_states: int, n_actions: int, branching: int | None, rng: np.random.Generator
) -> Any:
    """(S·A, S): each row has `branching` distinct successors, with normalised uniform weights."""
    k = min(n_states, 100) if branching is None else validation.count("branching", branching)
    if k > n_states:
        raise ModelError(f"branching={k} exceeds n_states={n_states}. Lower it.")
    require_room(n_states, n_actions, bytes_per_pair=60 + 50 * k)
    n_pairs = n_states * n_actions
    # Sorted draws plus 0, 1, 2, ... are distinct.
    successors = np.sort(rng.integers(n_states - k + 1, size=(n_pairs, k), dtype=np.int32), axis=1)
    successors += np.arange(k, dtype=np.int32)
    weights = 1 - rng.random((n_pairs, k))
    weights /= weights.sum(axis=1, keepdims=True)
    pointers = np.arange(0, n_pairs * k + 1, k, dtype=np.int32 if n_pairs * k < 2**31 else np.int64)
    return sparse.csr_array((weights.ravel(), successors.ravel(), pointers), (n_pairs, n_states))
