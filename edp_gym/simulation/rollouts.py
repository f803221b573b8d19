"""Plays a policy along many paths."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.simulation.simulator import BatchSimulator, States


class Actor(Protocol):
    """Gives a row of action for each state. `paths` are their places in the batch that began."""

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: Ints) -> Floats: ...


class Timestep(NamedTuple):
    """Step `t` of the `paths` that are still going.

    Attributes:
        truncated: the env's own time limit came after this step.
        cut: the path could not go on past that.
    """

    t: int
    paths: Ints
    states: States
    actions: Floats
    rewards: Floats
    terminated: Bools
    truncated: Bools
    cut: bool


def play(
    simulator: BatchSimulator, actor: Actor, paths: int, steps: int, rng: np.random.Generator
) -> Iterator[Timestep]:
    """Episodes of up to `steps` steps, which go on past truncation where the env allows that.

    The noise of a path does not depend on the policy. So one seed gives two policies common random
    numbers.
    """
    firsts = range(0, paths, simulator.batch_size)
    for first, stream in zip(firsts, rng.spawn(len(firsts)) if firsts[1:] else [rng], strict=True):
        count = min(paths - first, simulator.batch_size)
        states, going = simulator.start(count, stream), np.arange(count)
        for t in range(steps):
            actions = simulator.nearest_feasible(states, actor.act(simulator, states, t, going))
            uniforms = stream.random((count, 1, simulator.dimension))[going]
            reached, rewards, terminated, truncated = simulator.advance(states, actions, uniforms)
            resumed = simulator.resume(reached) if truncated.any() and t + 1 < steps else reached
            yield Timestep(
                t, first + going, states, actions, rewards, terminated, truncated, resumed is None
            )
            if resumed is None or terminated.all():
                break
            states = resumed
            if terminated.any():
                going, states = going[~terminated], states[~terminated]
