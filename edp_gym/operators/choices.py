"""Ways to pick a feasible action, for fusing into kernels."""

import numpy as np

from edp_gym.aliases import Bools, Floats


def best_action(scores: Floats, allowed: Bools, u: float) -> int:
    """The allowed action that scores highest. The uniform `u` picks among ties."""
    top, ties = -np.inf, 0
    for action in range(len(scores)):
        if allowed[action] and scores[action] >= top:
            top, ties = 1.0 * scores[action], ties + 1 if scores[action] == top else 1
    remaining = int(u * ties)
    for action in range(len(scores)):
        if allowed[action] and scores[action] == top:
            if remaining == 0:
                break
            remaining -= 1
    return action


def random_action(allowed: Bools, u: float) -> int:
    """The allowed action that the uniform `u` picks."""
    return best_action(allowed, allowed, u)  # type: ignore[arg-type]
