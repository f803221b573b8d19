"""A chain's totals and gains, to working precision, where no discount makes sweeps converge."""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from edp_gym.aliases import Floats, Ints
from edp_gym.compiler.threads import one_blas_thread
from edp_gym.operators.equations import Equations
from edp_gym.operators.graphs import EndComponents
from edp_gym.operators.pair_table import PairTable


def totals(chain: PairTable, rewards: Floats, gamma: float = 1.0) -> Floats:
    """Solve v = rewards + γ·P·v, for a chain that terminates or is discounted.

    If that is singular to working precision, the callers' bounds show it.
    """
    equations = Equations(chain.moves, gamma)
    return _refined(
        lambda x: rewards + gamma * (chain.moves @ x) - x,
        lambda residual: equations.correction(residual, 1e-8),
        len(rewards),
    )[0]


def gains_and_values(chain: PairTable, labels: Ints) -> tuple[Floats, Floats]:
    """Solve g + h = r + P·h, where each label's states are closed and have one recurrent class.

    g is by label, and h is 0 at a label's first state.
    """
    equations, firsts = (
        Equations(chain.moves, 1, labels),
        np.unique(labels, return_index=True)[1],
    )
    values, left = _refined(
        lambda h: equations.centred(chain.backup(h) - h),
        lambda residual: equations.correction(residual, 1e-8),
        chain.n_states,
    )
    if left > 1e-13 * (np.abs(chain.rewards).max() + np.abs(values).max()):
        with contextlib.suppress(RuntimeError):
            return _with_no_discount(chain, labels, firsts)
    values -= values[firsts][labels]
    return np.bincount(labels, chain.backup(values) - values) / np.bincount(labels), values


def _with_no_discount(chain: PairTable, labels: Ints, firsts: Ints) -> tuple[Floats, Floats]:
    """Solve by sparse LU, if mixing is too slow for `Equations`. A first state's column is g's."""
    size, others = chain.n_states, np.ones(chain.n_states)
    others[firsts] = 0
    gains = sparse.csr_array((np.ones(size), (np.arange(size), firsts[labels])), (size, size))
    system = (sparse.eye_array(size) - chain.moves) @ sparse.diags_array(others) + gains
    with one_blas_thread():
        solve = linalg.splu(system.tocsc()).solve
        solution, _ = _refined(lambda x: chain.rewards - system @ x, solve, size)
    return solution[firsts], solution * others


def recurrent_gains(chain: PairTable, classes: EndComponents) -> tuple[Floats, Floats]:
    """The gain of each recurrent class, and a bound on its error."""
    own, labels = chain.rows(classes.rows).within(classes.members), classes.labels[classes.members]
    gains, values = gains_and_values(own, labels)
    errors, scores = np.zeros(len(gains)), own.backup(values)
    rounding = 1e-15 * (np.abs(values) + np.abs(own.rewards))
    np.maximum.at(errors, labels, np.abs(scores - values - gains[labels]) + rounding)
    return gains, errors


def _refined(
    residual_of: Callable[[Floats], Floats], correction: Callable[[Floats], Floats], size: int
) -> tuple[Floats, float]:
    """Iterative refinement, while it halves the residual. Returns the solution and its residual."""
    residual = residual_of(solution := np.zeros(size))
    with np.errstate(all="ignore"):
        while (left := np.abs(residual).max()) > 5e-16 * np.abs(solution).max():
            residual = residual_of(closer := solution + correction(residual))
            if not np.abs(residual).max() < left / 2:
                break
            solution = closer
    return solution, left
