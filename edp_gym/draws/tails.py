"""Where an unbounded discrete distribution is truncated, and what is said of that."""

from edp_gym.compiler.records import shared
from edp_gym.errors import warn

# The tail mass that is cut at first: less bias against more outcomes. Where that tail matters,
# enumeration goes on, as far as the least mass that floats resolve.
TAIL, LEAST_MASS = 1e-14, 1e-300
# How far enumeration had to go into a tail.
NO_TAIL, TAIL_CUT, TAIL_FOLLOWED, TAIL_UNFADED = range(4)


@shared
def tail_matters(tail: float, largest_reward: float, mean_reward: float) -> bool:
    """Whether this mass, at the largest absolute reward met, would move the mean's tenth digit."""
    return tail * largest_reward > 1e-10 * mean_reward


def tail_assumptions(extent: int) -> tuple[str, ...]:
    cut = f"the draws' tails that are cut, of probability {TAIL:g} or less, do not matter"
    return () if extent == NO_TAIL else (cut,)


def left_out(trouble: object) -> str:
    return f"Draws rarer than {TAIL:g} are left out, because one of them fails: {trouble}"


def warn_if_unfaded(extent: int) -> None:
    if extent == TAIL_UNFADED:
        warn(
            "The rewards are so large in a draw's tail that their mean has not converged where "
            "that tail is cut, and it may be infinite. Cap the draw or the reward."
        )
