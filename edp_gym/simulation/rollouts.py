"""Plays a policy along many paths."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from edp_gym.aliases import Floats, Ints
from edp_gym.simulation.simulator import BatchSimulator, States, StepResult


class Actor(Protocol):
    """Gives a row of action for each state. `paths` are their places in the batch that began."""

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: Ints) -> Floats: ...


class Timestep(NamedTuple):
    """Step `t` of the `paths` that are still going.

    Attributes:
        times: when each began, which is `t` unless steps have durations.
        reached: the next states, with the rewards, durations and endings.
        cut: the path could not go on past the env's own time limit.
    """

    t: int
    times: Any
    paths: Ints
    states: States
    actions: Floats
    reached: StepResult
    cut: bool


def play(
    simulator: BatchSimulator,
    actor: Actor,
    paths: int,
    steps: int,
    rng: np.random.Generator,
    until: tuple[int, float] | None = None,
) -> Iterator[Timestep]:
    """Episodes of up to `steps` steps, which go on past truncation where the env allows that.

    The noise of a path does not depend on the policy. So one seed gives two policies common random
    numbers.

    Args:
        until: a path also stops once it has had both so many steps and so much time.
    """
    firsts = range(0, paths, simulator.batch_size)
    for first, stream in zip(firsts, rng.spawn(len(firsts)) if firsts[1:] else [rng], strict=True):
        count = min(paths - first, simulator.batch_size)
        states, going, clocks = simulator.start(count, stream), np.arange(count), np.zeros(count)
        for t in range(steps):
            actions = simulator.nearest_feasible(states, actor.act(simulator, states, t, going))
            uniforms = stream.random((count, 1, simulator.dimension))[going]
            result = simulator.advance(states, actions, uniforms)
            resumes = result.truncated.any() and t + 1 < steps
            resumed = simulator.resume(result.states) if resumes else result.states
            times, over = clocks[going] if until else t, result.terminated
            yield Timestep(t, times, first + going, states, actions, result, resumed is None)
            if until:
                clocks[going] += result.durations
                over = over | ((clocks[going] >= until[1]) & (t + 1 >= until[0]))
            if resumed is None or over.all():
                break
            states = resumed
            if over.any():
                going, states = going[~over], states[~over]
