"""How tables and figures name and show scores."""

import math


def heading(key: str, score_name: str) -> str:
    """A score's column heading. `score_name` is what the criterion calls its return."""
    special = {"return": score_name, "mean_reward": "reward per episode"}
    special |= {"iteration": "iterations", "cpu_seconds": "CPU seconds"}
    return special.get(key, key.replace("_", " "))


def with_margin(value: float, margin: float) -> str:
    """Format "value ± margin", to the margin's second significant digit."""
    if not 1e-9 * abs(value) < margin < math.inf:
        return f"{value:.6g}"
    digits = max(0, 1 - math.floor(math.log10(margin)))
    return f"{value:.{digits}f} ± {margin:.{digits}f}"
