"""`solve`: from a problem to a policy with bounds."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

from edp_gym import deadline, validation
from edp_gym.adapters.from_env.pettingzoo_game import AgainstRandom
from edp_gym.adapters.kinds import is_game, native_coupled
from edp_gym.adapters.task import Task
from edp_gym.adapters.to_env.model_env import GameEnv
from edp_gym.agents import (
    CertifiedEVI,
    ConstrainedPolicyIteration,
    FittedEPI,
    FittedEVI,
    GridEVI,
    LagrangianRelaxation,
    MinimaxEVI,
    ModifiedPolicyIteration,
    PooledEVI,
    ShapleyIteration,
)
from edp_gym.bellman.criteria.choosing import criterion_for
from edp_gym.errors import ModelError, warn
from edp_gym.learning.constraints.multipliers import checked_limits
from edp_gym.progress import hidden
from edp_gym.solving.choosing import choose
from edp_gym.solving.constrained import solve_within
from edp_gym.solving.methods import Method, Request

Solved: TypeAlias = (
    ModifiedPolicyIteration
    | PooledEVI
    | FittedEPI
    | FittedEVI
    | GridEVI
    | CertifiedEVI
    | ConstrainedPolicyIteration
    | ShapleyIteration
    | MinimaxEVI
    | LagrangianRelaxation
)
_WHAT_NEXT = "The policy's table is agent.to_frame(), and its picture agent.plot()."
_Result = TypeVar("_Result")


def solve(
    env: Any,
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    epsilon: float | None = None,
    delta: float = 0.05,
    seed: int | None = None,
    reward_range: tuple[float, float] | None = None,
    value_range: tuple[float, float] | None = None,
    max_samples: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    at_most: Mapping[str, float] | None = None,
    start_from: Any = None,
    progress_bar: bool | None = None,
    verbose: bool = True,
) -> Solved:
    """Return a trained agent, whose `certificate` bounds its score and the best possible.

    Without `epsilon` it uses the first of modified policy iteration, `PooledEVI`, `GridEVI` and
    a fitted method that the problem allows, with a bounded amount of work. Any Gymnasium env will
    do. One with hidden state gets a policy and a simulated score, but no bound on the best.

    A game gets both players' strategies, and bounds from best responses to them. A game's Gymnasium
    env gets a best response to its fixed opponent.

    Ctrl-C returns the best policy so far, with a warning.

    With `epsilon` it samples until a policy is, with probability 1 − δ, within ε of optimal in
    every state. If `max_samples` runs out first, the certificate holds for a wider gap,
    and `converged` is False.

    Args:
        reward_range: (lowest, highest) of any reward. By default the model's, or failing that the
            range observed, which the certificate then lists as an assumption.
        value_range: (lowest, highest) of any state's value under any policy, if you know that. A
            terminal state is worth 0, so a range without 0 declares that no episode terminates.
            Under a horizon it is for the first step alone.
        max_samples: with `epsilon`, a cap. Without it, about the most that a sampling method
            draws, for the policy and its bounds together.
        tolerance: of an exact solution. By default 10⁻¹⁰ of a typical reward.
        max_seconds: end in about this time, with the best policy so far and its bounds. A seed then
            no longer fixes the result. Compiling, one update and the policy's own simulation
            are never cut short.
        at_most: limits on the step's metrics, from the start and under the same criterion, as
            in ``{"lost": 0.05}``. The policy keeps them, or an error says how near it came. The
            certificate then runs up to the Lagrangian dual bound, and `prices` has the multipliers.
        start_from: an agent or a rule for a fitted method to improve on. From its own agent for a
            like problem, it draws an eighth of the samples. An exact solution has no need of one.
        progress_bar: by default there is one without `epsilon`, if `verbose`.
        verbose: whether to show progress and, without `epsilon`, print the method and the result.
    """
    criterion, prints = criterion_for(None, gamma, horizon, average), verbose and epsilon is None
    bar = prints if progress_bar is None else progress_bar
    limits = {} if at_most is None else checked_limits(at_most)

    if limits and (is_game(env) or native_coupled(env)):
        raise ModelError(
            "at_most is for a single MDP. A WeaklyCoupled takes its limits as each_step or "
            "in_total."
        )

    def say(text: str) -> None:
        if prints:
            print(text, flush=True)

    def train(method: Method[Solved]) -> Solved:
        say(method.reason + fixed_opponent_note(env))
        agent = method.agent
        try:
            with deadline.deferred_interrupt(ends_time=True) as pressed, method.learning_time():
                agent.learn(method.samples, iterations=method.iterations, progress_bar=bar)
            if pressed.is_set() and agent._simulates_certificate:
                raise KeyboardInterrupt
            with deadline.within(0 if pressed.is_set() else math.inf):
                method.finish()
        except KeyboardInterrupt:
            if not (agent.iterations or agent.samples):
                raise
            later = "agent.certificate" if agent._simulates_certificate else "certify(env, agent)"
            warn(f"Interrupted. This is the best policy so far, and {later} will bound it.")
        return agent

    request = Request(
        criterion, seed, epsilon, delta, reward_range, value_range, max_samples, tolerance
    )._replace(start_from=start_from)
    with hidden(not (verbose or progress_bar)), time_limit(max_seconds):
        agent: Solved = (
            solve_within(Task(env), request, limits, say, bar)
            if limits
            else solve_with(env, request, train)
        )
    if certificate := agent._certificate:
        say(f"{certificate}\n{_WHAT_NEXT}")
    return agent


def fixed_opponent_note(env: Any, call: str = "call solve(env.unwrapped.game)") -> str:
    if not isinstance(getattr(env, "unwrapped", None), GameEnv | AgainstRandom):
        return ""
    return f"\nThis answers the env's fixed opponent. For the game's equilibrium, {call}."


def time_limit(max_seconds: float | None) -> contextlib.AbstractContextManager[None]:
    given = math.inf if max_seconds is None else validation.positive("max_seconds", max_seconds)
    return deadline.within(given)


def solve_with(env: Any, request: Request, train: Callable[[Method[Any]], _Result]) -> _Result:
    """`solve`, where `train` runs the chosen method. The command line's also records a run."""
    task = Task(env, one_off=request.epsilon is None)
    try:
        return train(choose(task, request))
    finally:
        task.release()
