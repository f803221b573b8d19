"""Kernels that call a `Problem`'s functions on batches of rows, as `JitFallback` runs them."""

from collections.abc import Callable
from typing import Any

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.compiler.intrinsics import alike, borrow, on_stack
from edp_gym.draws.inverse_transform import InverseTransformRng
from edp_gym.problems.jit_fallback import Run
from edp_gym.problems.packing import BadOutcomeError
from edp_gym.simulation.simulator import Draws


def of_states(function: Run, state_of: Run) -> Callable[..., None]:
    def run(at: Ints, first: int, stop: int, rows: Floats, out: Floats) -> None:
        states = borrow(rows)
        for k in range(first, stop):
            at[0] = k
            for column, value in enumerate(function(state_of(states[k]))):
                out[k, column] = value

    return run


def allowing(feasible: Run, state_of: Run, action_of: Run) -> Callable[..., None]:
    def run(at: Ints, first: int, stop: int, rows: Floats, actions: Floats, out: Bools) -> None:
        states, moves = borrow(rows), borrow(actions)
        for k in range(first, stop):
            at[0], state = k, state_of(states[k])
            for j in range(out.shape[1]):
                if out[k, j] and not feasible(state, action_of(moves[k % len(moves), j])):
                    out[k, j] = False

    return run


def simulating(step: Run, state_of: Run, action_of: Run, usual: Floats) -> Callable[..., None]:
    def run(
        at: Ints,
        first: int,
        stop: int,
        rows: Floats,
        actions: Floats,
        points: Floats,
        groups: Ints,
        out: Draws,
    ) -> None:
        states, moves, noise, drawn = borrow(rows), borrow(actions), borrow(points), on_stack(1)
        following, rewards, terminated, durations = out
        for k in range(first, stop):
            at[0], state, action = k, state_of(states[k]), action_of(moves[k])
            for i in range(noise.shape[1]):
                drawn[0] = 0
                rng = InverseTransformRng(drawn, noise[groups[k], i], usual)
                flat, rewards[k, i], terminated[k, i], durations[k, i] = step(state, action, rng)
                for column, value in enumerate(alike(flat)):
                    following[k, i, column] = value

    return run


def following(
    step: Run, feasible: Run, act: Run, state_of: Run, usual: Floats
) -> Callable[..., None]:
    """Whole paths, with the policy compiled in. Arrays are by path, and then by step."""

    def run(
        at: Ints,
        first: int,
        stop: int,
        t: int,
        data: Any,
        rows: Floats,
        points: Floats,
        actions: Floats,
        lengths: Ints,
        out: Draws,
    ) -> None:
        noise, drawn = borrow(points), on_stack(1)
        reached, rewards, terminated, durations = out
        for k in range(first, stop):
            at[0], state = k, state_of(rows[k])
            for i in range(noise.shape[1]):
                action, drawn[0], lengths[k] = act(state, t + i, data), 0, i + 1
                if not feasible(state, action):
                    raise BadOutcomeError
                rng = InverseTransformRng(drawn, noise[k, i], usual)
                state, rewards[k, i], terminated[k, i], durations[k, i] = step(state, action, rng)
                for column, value in enumerate(alike(state)):
                    reached[k, i, column] = value
                for column, value in enumerate(alike(action)):
                    actions[k, i, column] = value
                if terminated[k, i]:
                    break

    return run
