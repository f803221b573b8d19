"""A transition table as a list of outcomes, and other libraries' layouts turned into one."""

from typing import Any, NamedTuple

import numpy as np

from edp_gym import validation
from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.errors import ModelError
from edp_gym.models.spaces.numbering import Numbering


class Outcomes(NamedTuple):
    """A table in coordinate form: entry j is of the state-action pair state · A + a = pairs[j]."""

    pairs: Ints
    following: NDArray
    probabilities: Floats
    rewards: Floats
    terminated: Bools


def compressed(dense: Floats) -> Any:
    """A copy as a CSR matrix, several times sooner than by SciPy's own way."""
    from scipy import sparse

    used, kind = dense != 0, np.int32 if dense.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(dense.shape[1], dtype=kind), dense.shape)
    pointers = np.append(0, np.cumsum(np.count_nonzero(used, axis=1))).astype(kind)
    full = pointers[-1] == dense.size
    entries = (part.flatten() if full else part[used] for part in (dense, columns))
    return sparse.csr_array((*entries, pointers), dense.shape)


def _matrix(name: str, given: Any) -> Any:
    from scipy import sparse

    if not sparse.issparse(given):
        given = validation.float_array(name, given)
    if given.ndim != 2 or 0 in given.shape:
        raise ModelError(f"{name} must be a matrix, not of shape {given.shape}.")
    if sparse.issparse(given):
        return sparse.coo_array(given, dtype=np.float64)
    return compressed(given).tocoo(copy=False)


def _stack(name: str, matrices: Any) -> Any:
    """A square matrices as one, with row action · S + state."""
    from scipy import sparse

    if isinstance(matrices, np.ndarray) and matrices.ndim == 3:
        n_actions, n_rows, n_states = matrices.shape
        if n_rows == n_states:
            return _matrix(name, matrices.reshape(n_actions * n_rows, n_states))
    is_sequence = isinstance(matrices, list | tuple) or getattr(matrices, "ndim", 0) in (1, 3)
    blocks = [_matrix(f"Each action's {name}", block) for block in matrices] if is_sequence else []
    if len({size for block in blocks for size in block.shape}) != 1:
        raise ModelError(
            f"{name} must be (A, S, S): a square matrix for each action. For the layout "
            "(S, A, S), use TabularMDP itself."
        )
    return sparse.vstack(blocks, format="coo")


def by_action(transitions: Any, rewards: Any) -> tuple[Numbering, Numbering, Outcomes]:
    stacked = _stack("transitions", transitions)
    n_states = stacked.shape[1]
    n_actions = stacked.shape[0] // n_states
    actions, states = np.divmod(stacked.row.astype(np.int64), n_states)
    is_sequence = isinstance(rewards, list | tuple | np.ndarray) and len(rewards)
    if is_sequence and np.ndim(rewards[0]) == 2:
        by_outcome = _stack("rewards", rewards).tocsr()
        if by_outcome.shape != stacked.shape:
            raise ModelError("rewards by next state must have the shape of transitions.")
        paid = by_outcome[stacked.row, stacked.col]
    else:
        rewards = validation.float_array("rewards", rewards)
        if rewards.shape not in ((n_states,), (n_states, n_actions)):
            raise ModelError(
                f"rewards must have shape (S,), (S, A) = {n_states, n_actions} or (A, S, S), not "
                f"{rewards.shape}."
            )
        paid = rewards[states] if rewards.ndim == 1 else rewards[states, actions]
    pairs, never = states * n_actions + actions, np.zeros(stacked.nnz, bool)
    outcomes = Outcomes(pairs, stacked.col, stacked.data, np.asarray(paid), never)
    return Numbering(int(n_states)), Numbering(int(n_actions)), outcomes


def by_pair(rewards: Any, transitions: Any, s_indices: Any, a_indices: Any) -> tuple[Any, ...]:
    """The numberings, the outcomes and the feasible pairs."""
    rewards = validation.float_array("rewards", rewards)
    if s_indices is None and a_indices is None:
        if rewards.ndim != 2:
            raise ModelError("Give s_indices and a_indices, or rewards of shape (S, A).")
        dense = validation.float_array("transitions", transitions, (*rewards.shape, len(rewards)))
        s_indices, a_indices = np.indices(rewards.shape).reshape(2, -1)
        rewards, transitions = rewards.ravel(), dense.reshape(-1, len(dense))
    matrix = _matrix("transitions", transitions)
    length, n_states = matrix.shape
    validation.float_array("rewards", rewards, (length,))
    given = np.array(
        [
            validation.finite_array(name, indices, (length,))
            for name, indices in (("s_indices", s_indices), ("a_indices", a_indices))
        ]
    )
    if (given % 1).any() or given.min() < 0 or given[0].max() >= n_states:
        raise ModelError(
            f"s_indices must be integers from 0 to {n_states - 1}, and a_indices integers from 0."
        )
    states, actions = given.astype(np.int64)
    n_actions = int(actions.max()) + 1
    validation.require_memory(
        20.0 * n_states * n_actions, f"{n_actions:,} actions", "Number them from 0."
    )
    pairs = states * n_actions + actions
    values, counts = np.unique(pairs, return_counts=True)
    if counts.max() > 1:
        state, action = divmod(int(values[counts.argmax()]), n_actions)
        raise ModelError(f"The pair state {state}, action {action} is listed twice. List it once.")
    feasible = np.zeros((n_states, n_actions), dtype=bool)
    feasible[states, actions] = rewards != -np.inf
    never = np.zeros(matrix.nnz, bool)
    outcomes = Outcomes(pairs[matrix.row], matrix.col, matrix.data, rewards[matrix.row], never)
    return Numbering(int(n_states)), Numbering(n_actions), outcomes, feasible
