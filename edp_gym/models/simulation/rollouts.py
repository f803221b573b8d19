"""Plays a policy along many paths. The random and the best constant policy need no learning."""

import dataclasses
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from edp_gym import deadline
from edp_gym.aliases import Floats, Ints, Space
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.models import spaces
from edp_gym.models.simulation.simulator import BatchSimulator, States, StepResult
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import rounded, strides_of

_STRETCH = 2**16  # transitions that are taken at once. More would leave the processor's cache


class Actor(Protocol):
    """Gives a row of action for each state. `paths` are their places in the batch that began."""

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: Ints) -> Floats: ...


class Timestep(NamedTuple):
    """Step `t` of the `paths` that are still going. If `t` is an array, each path has many steps.

    Attributes:
        times: when each began, which is `t` unless steps have durations.
        reached: the next states, with the rewards, durations and endings.
        cut: some path could not go on past the env's own time limit.
    """

    t: Any
    times: Any
    paths: Ints
    states: States
    actions: Floats
    uniforms: Floats
    reached: StepResult
    cut: bool = False


def play(
    simulator: BatchSimulator,
    actor: Actor,
    paths: int,
    steps: int,
    rng: np.random.Generator,
    until: tuple[int, float] | None = None,
    start: Floats | States | None = None,
    at_once: bool = False,
    past_truncation: bool = True,
    streams: Ints | None = None,
) -> Iterator[Timestep]:
    """Episodes of up to `steps` steps, which go on `past_truncation` where the env allows that.

    The noise of a path does not depend on the policy. So one seed gives two policies common random
    numbers.

    Args:
        until: a path also stops once it has had both so many steps and so much time.
        start: in place of the simulator's own, the row of every first state, or each path's state.
        streams: a number for each path. Those with the same one share their noise.
        at_once: take many steps in each `Timestep` where that can be done. The paths are the same.
    """
    size = paths if isinstance(start, States) else simulator.batch_size
    firsts = range(0, paths, size)
    for first, stream in zip(firsts, rng.spawn(len(firsts)) if firsts[1:] else [rng], strict=True):
        count = min(paths - first, size)
        if start is None:
            states = simulator.start(count, stream)
        else:
            states = (
                start if isinstance(start, States) else simulator.start_at(start, count, stream)
            )
        begun, going, clocks = 0, np.arange(count), np.zeros(count)
        noise_of = going if streams is None else streams
        if at_once and not until and not simulator.expensive:
            begun, going, states = yield from _at_once(simulator, actor, states, steps, stream)
        for t in range(begun, steps):
            actions = simulator.nearest_feasible(states, actor.act(simulator, states, t, going))
            uniforms = stream.random((noise_of.max() + 1, 1, simulator.dimension))[noise_of[going]]
            result = simulator.advance(states, actions, uniforms)
            resumed, cut = result.states, result.truncated & (not past_truncation)
            if past_truncation and result.truncated.any() and t + 1 < steps:
                resumed, cut = simulator.resume(result.states, result.truncated)
            times, over = clocks[going] if until else t, result.terminated | cut
            yield Timestep(
                t, times, first + going, states, actions, uniforms, result, bool(cut.any())
            )
            if until:
                clocks[going] += result.durations
                over = over | ((clocks[going] >= until[1]) & (t + 1 >= until[0]))
            if over.all():
                break
            states = resumed
            if over.any():
                going, states = going[~over], states[~over]


def _at_once(
    simulator: BatchSimulator, actor: Actor, states: States, steps: int, rng: np.random.Generator
) -> Generator[Timestep, None, tuple[int, Ints, States]]:
    """Returns the time, the paths and the states from which to go on step by step."""
    t, count, going = 0, len(states), np.arange(len(states))
    while t < steps and len(going):
        span, before = min(steps - t, max(_STRETCH // count, 1)), rng.bit_generator.state
        uniforms = rng.random((span, count, simulator.dimension)).swapaxes(0, 1)[going]
        if (followed := simulator.follow(actor, states, t, uniforms)) is None:
            rng.bit_generator.state = before
            return t, going, states
        taken = np.flatnonzero(np.arange(span) < followed.lengths[:, None])
        reached, _, terminated, _ = followed.draws
        left = np.concatenate([states.rows[:, None], reached[:, :-1]], axis=1)
        parts: Any = left, followed.actions, uniforms[:, :, None], *followed.draws
        rows, actions, noise, following, rewards, ended, durations = (
            part.reshape(len(going) * span, *part.shape[2:]).take(taken, axis=0) for part in parts
        )
        result = StepResult(States(following), rewards, ended, np.zeros_like(ended), durations)
        times = t + taken % span
        yield Timestep(times, times, going[taken // span], States(rows), actions, noise, result)
        alive = ~terminated.any(axis=1)
        t, going, states = t + span, going[alive], States(reached[alive, -1])
    return steps, going, states


def final_rewards(simulator: BatchSimulator, criterion: Criterion, step: Timestep) -> Floats:
    """What is paid after each of these steps for reaching the horizon."""
    final = np.zeros(len(step.paths))
    if criterion.horizon and np.any(last := step.t + 1 == criterion.horizon):
        going = last & ~step.reached.terminated
        paid = simulator.final_rewards(step.reached.states.rows[going])
        final[going] = 0 if paid is None else paid
    return final


# Constant actions are sought at these fractions of each entry's range, unless there are few. A
# quantity's range is often far wider than its best value.
_FRACTIONS = np.array([0.5, 0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.15, 0.22, 0.33, 0.65, 0.8, 1])
_FEW_ACTIONS, _MOST_MASKED, _PATHS = 24, 4096, 4
_OPEN_RANGE = 100  # stands for that of an action which has only one limit


def finite_limits(space: Space) -> tuple[Floats, Floats]:
    """The lowest and highest of each entry. One with neither is taken to be from −1 to 1."""
    low, high = spaces.limits(space)
    first = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high - _OPEN_RANGE, -1))
    return first, np.where(
        np.isfinite(high), high, np.where(np.isfinite(low), low + _OPEN_RANGE, 1)
    )


@dataclasses.dataclass
class RandomActor:
    """Each feasible action is as likely as any other, where they can be listed."""

    rng: np.random.Generator
    _actions: Numbering | None = None

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: Ints) -> Floats:
        space = simulator.action_space
        if self._actions or spaces.n_points(space) <= _MOST_MASKED:
            actions = self._actions = self._actions or Numbering(space)
            masks = simulator.choices(states, actions)
            chosen: Ints = (self.rng.random(masks.shape) + masks).argmax(axis=1)
            return actions.all_rows[chosen]
        (low, high), strides = finite_limits(space), strides_of(space)
        drawn = self.rng.uniform(low - strides / 2, high + strides / 2, (len(states), len(low)))
        return simulator.clipped(states, rounded(drawn, low, strides))


@dataclasses.dataclass
class ConstantActor:
    """Where its action is infeasible, the nearest feasible one is played."""

    action: Floats

    def act(self, simulator: BatchSimulator, states: States, t: int, paths: Ints) -> Floats:
        return np.tile(self.action, (len(states), 1))


def constant_actions(space: Space) -> Floats:
    """All if they are few, and otherwise some with every entry alike. The middle is then first."""
    if spaces.n_points(space) <= _FEW_ACTIONS:
        return Numbering(space).all_rows
    low, high = finite_limits(space)
    actions = rounded(low + _FRACTIONS[:, None] * (high - low), low, strides_of(space))
    return actions[np.sort(np.unique(actions, axis=0, return_index=True)[1])]


def constant_returns(
    simulator: BatchSimulator, criterion: Criterion, actions: Floats, budget: float, seed: int
) -> tuple[Floats, int]:
    """The returns of a few paths for each action, on common noise, and the samples in all.

    The paths are as long as `budget` allows.
    Once time has run out, the actions that are left get −∞.
    """
    returns, samples = np.zeros((len(actions), _PATHS)), 0
    steps = int(np.clip(budget / returns.size, 1, criterion.steps()))
    for k, action in enumerate(actions):
        if k and deadline.has_passed():
            returns[k:] = -np.inf
            break
        rng = np.random.default_rng(seed)
        for step in play(simulator, ConstantActor(action), _PATHS, steps, rng):
            returns[k, step.paths] += criterion.gamma**step.times * step.reached.rewards
            samples += len(step.paths)
    return returns, samples


def best_constant(
    simulator: BatchSimulator, criterion: Criterion, budget: float, seed: int
) -> tuple[Floats, int]:
    """The best action found in about `budget` samples, and the samples.

    After `constant_actions`, each entry of the best is tried at the levels next to its own.
    """
    actions = constant_actions(simulator.action_space)
    width, is_every_action = (
        actions.shape[1],
        len(actions) == spaces.n_points(simulator.action_space),
    )
    refined = () if is_every_action or not 1 < width <= 8 else range(width)
    each = budget // (len(actions) + 2 * len(refined))
    returns, samples = constant_returns(simulator, criterion, actions, len(actions) * each, seed)
    best, score = actions[returns.mean(axis=1).argmax()], returns.mean(axis=1).max()
    for entry in refined:
        levels = np.unique(actions[:, entry])
        place = np.searchsorted(levels, best[entry])
        others = np.tile(best, (2, 1))
        others[:, entry] = levels.take([place - 1, place + 1], mode="clip")
        returns, drawn = constant_returns(simulator, criterion, others, 2 * each, seed)
        samples, scores = samples + drawn, returns.mean(axis=1)
        if scores.max() > score:
            best, score = others[scores.argmax()], scores.max()
    return best, samples
