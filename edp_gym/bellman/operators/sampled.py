"""Kernels over the paper's ψ, written once for every model that has a step function.

Each takes ``step(data, state, action, w) -> (next_state, reward, terminated)`` and returns a
function to be fused with it, or run as plain Python. That function notes in `at` the state and
action it is working on, so that a failure can name them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray
from edp_gym.runtime.compiler.intrinsics import borrow, multiply_add, natural, on_stack

Step: TypeAlias = Callable[[Any, int, int, Floats], tuple[int, float, bool]]
Kernel: TypeAlias = Callable[..., Any]


class Lookahead(NamedTuple):
    """What a backup averages: r + `gamma`·`values`, over noise `points` with their `weights`."""

    values: Floats
    gamma: float
    points: Floats
    weights: Floats


class Backups(NamedTuple):
    """By state: the action values (or no rows at all), their maximum and its first maximiser."""

    q: Floats
    best: Floats
    greedy: Ints


class Transitions(NamedTuple):
    """Sampled outcomes: a row for each state-action pair, and a column for each noise point."""

    following: Ints
    rewards: Floats
    terminated: Bools


class PathTotals(NamedTuple):
    """By start: the sum of its paths' returns, their steps, and the largest |reward| met."""

    returns: Floats
    steps: Ints
    largest: Floats


class EpisodeState(NamedTuple):
    """What a trajectory needs to continue. `position` is (state or −1, age of the episode)."""

    feasible: Bools
    start_cdf: Floats
    time_limit: int
    position: Ints


def backup(step: Step, dimension: int, fixed_actions: int, all_feasible: bool) -> Kernel:
    """q(s, a) = Σᵢ weightᵢ · (r + γ·v(ψ(s, a, wᵢ))), with its maximum and first maximiser.

    Actions are the innermost loop and `w` is on the stack, so the compiler does once for all
    actions whatever part of `step` ignores the action. For the same reason `at` gets only the
    state. If `fixed_actions` is not 0, it is the number of actions, and that loop is unrolled.
    """

    def run(
        data: Any, at: Ints, states: Ints, feasible: Bools, ahead: Lookahead, out: Backups
    ) -> None:
        (values, gamma, points, weights), (q, best, greedy) = ahead, out
        n_actions = fixed_actions if fixed_actions else feasible.shape[1]
        w = on_stack(dimension)
        totals = on_stack(fixed_actions) if fixed_actions else np.empty(n_actions + 8)
        for k in range(len(states)):
            state = at[0] = natural(states[k])
            for action in range(n_actions):
                totals[action] = 0.0 if all_feasible or feasible[state, action] else -np.inf
            for i in range(len(weights)):
                for column in range(dimension):
                    w[column] = points[i, column]
                weight = weights[i]
                for action in range(n_actions):
                    if all_feasible or feasible[state, action]:
                        following, reward, terminated = step(data, state, action, borrow(w))
                        future = 0.0 if terminated else values[np.uint64(following)]
                        target = multiply_add(gamma, future, reward)
                        totals[action] = multiply_add(weight, target, totals[action])
            top, choice = -np.inf, 0
            for action in range(n_actions):
                if totals[action] > top:
                    top, choice = totals[action], action
                if len(q):
                    q[k, action] = totals[action]
            best[k], greedy[k] = top, choice

    return run


def policy_backup(step: Step) -> Kernel:
    """The sampled backup of a policy's action alone, over the states from `first` on."""

    def run(data: Any, at: Ints, first: int, policy: Ints, ahead: Lookahead, out: Floats) -> None:
        values, gamma, points, weights = ahead
        noise = borrow(points)
        for state in range(first, first + len(out)):
            state, action = natural(state), natural(policy[state])
            at[0], at[1] = state, action
            total = 0.0
            for i in range(len(weights)):
                following, reward, terminated = step(data, state, action, noise[i])
                future = 0.0 if terminated else values[np.uint64(following)]
                total += weights[i] * (reward + gamma * future)
            out[state - first] = total

    return run


def tally(step: Step) -> Kernel:
    """Each pair's mean reward, and its transition weight to each state."""

    def run(
        data: Any,
        at: Ints,
        states: Ints,
        actions: Ints,
        points: Floats,
        weights: Floats,
        rewards: Floats,
        rows: Floats,
    ) -> None:
        noise = borrow(points)
        for k in range(len(states)):
            state, action = at[0], at[1] = states[k], actions[k]
            total = 0.0
            for i in range(len(weights)):
                following, reward, terminated = step(data, state, action, noise[i])
                total += weights[i] * reward
                rows[k, np.uint64(following)] += 0.0 if terminated else weights[i]
            rewards[k] = total

    return run


def transitions(step: Step) -> Kernel:
    """The outcome of pair k under each of the noise points ``points[groups[k]]``."""

    def run(
        data: Any,
        at: Ints,
        states: Ints,
        actions: Ints,
        points: Floats,
        groups: Ints,
        out: Transitions,
    ) -> None:
        (following, rewards, terminated), every = out, borrow(points)
        for k in range(len(states)):
            at[0], at[1], noise = states[k], actions[k], every[groups[k]]
            for i in range(len(noise)):
                outcome = step(data, states[k], actions[k], noise[i])
                following[k, i], rewards[k, i], terminated[k, i] = outcome

    return run


def rollouts(step: Step) -> Kernel:
    """Advance paths under a policy. `states[k, j]` meets `points[k, :, j]` and is −1 once over."""

    def run(
        data: Any,
        at: Ints,
        states: Ints,
        policy: Ints,
        points: Floats,
        gamma: float,
        discount: float,
        out: PathTotals,
    ) -> None:
        returns, steps, largest = out
        noise = borrow(points)
        for k in range(len(states)):
            weight = discount
            for t in range(noise.shape[1]):
                for j in range(states.shape[1]):
                    state = states[k, j]
                    if state >= 0:
                        at[0], at[1] = state, policy[state]
                        state, reward, terminated = step(data, state, policy[state], noise[k, t, j])
                        states[k, j] = -1 if terminated else state
                        returns[k] += weight * reward
                        steps[k] += 1
                        largest[k] = max(largest[k], abs(reward))
                weight *= gamma

    return run


def walk(step: Step, choose: Kernel, update: Kernel) -> Kernel:
    """Feed a learner one trajectory."""

    def run(
        data: Any, at: Ints, learner: Any, episodes: EpisodeState, uniforms: Floats, points: Floats
    ) -> None:
        feasible, start_cdf, time_limit, position = episodes
        noise, rolls, allowed = borrow(points), borrow(uniforms), borrow(feasible)
        state, age = position[0], position[1]
        for t in range(len(noise)):
            if state < 0:
                state, age = first_above(start_cdf, 0, len(start_cdf), rolls[t, 0]), 0
            action = choose(learner, allowed, (state, age), rolls[t, 1], rolls[t, 2])
            at[0], at[1] = state, action
            following, reward, terminated = step(data, state, action, noise[t])
            update(learner, allowed, (state, age), action, reward, following, terminated)
            age += 1
            state = -1 if terminated or age >= time_limit else following
        position[0], position[1] = state, age

    return run


def first_above(cdf: NDArray, start: int, stop: int, u: float) -> int:
    """Inverse transform: the first index in [start, stop) with cdf > u, or else the last."""
    stop -= 1
    while start < stop:
        middle = (start + stop) >> 1
        if u < cdf[middle]:
            stop = middle
        else:
            start = middle + 1
    return start
