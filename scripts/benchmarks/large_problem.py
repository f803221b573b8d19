"""The time and memory to solve a `Problem` of 20 million states exactly."""

from edp_gym import Problem
from edp_gym.agents import ModifiedPolicyIteration
from timing import cold, peak_gigabytes, verdict

ROOM = 271


def step(queues, serve_second, rng):
    """A criss-cross network."""
    (first, second, third), event = queues, rng.random()
    if event < 0.15:
        first = min(first + 1, ROOM)
    elif event < 0.3:
        second = min(second + 1, ROOM)
    elif event < 0.55:
        third = max(third - 1, 0)
    elif not serve_second:
        first = max(first - 1, 0)
    elif second and third < ROOM:
        second, third = second - 1, third + 1
    return (first, second, third), -sum(queues)


if __name__ == "__main__":
    problem = Problem(step, [range(ROOM + 1)] * 3, range(2))
    agent = cold(
        "to 0.001 at γ = 0.95",
        lambda: ModifiedPolicyIteration(problem, gamma=0.95, tolerance=1e-3).learn(),
    )
    # Far from the walls, work comes in at 0.3 a step and leaves at 0.25 + 0.45.
    middle, drift = (135, 135, 135), -0.4
    assert abs(agent.value(middle) + 405 / 0.05 + drift * 0.95 / 0.05**2) < 0.5
    verdict(f"memory for {len(agent.values):,} states", peak_gigabytes(), at_most=4, unit=" GB")
