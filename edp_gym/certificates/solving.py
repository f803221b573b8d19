"""`solve`: from a problem to a policy with bounds."""

import pkgutil
from typing import Any

from edp_gym import registry, validation
from edp_gym.certificates.routes import Request, choose
from edp_gym.criteria.choosing import criterion_for
from edp_gym.problems.one_answer import one_answer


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
    progress_bar: bool | None = None,
    verbose: bool = True,
) -> Any:
    """Return a trained agent, whose `certificate` bounds its score and the best possible.

    Without `epsilon` it solves exactly, pools samples or fits values, whichever is the best that
    the problem allows, with a bounded amount of work.

    With `epsilon` it samples until a policy is, with probability 1 − δ, within ε of optimal in
    every state. If `max_samples` runs out first, the certificate has the gap that can be stated,
    and `converged` is False.

    Args:
        reward_range: (lowest, highest) of any reward. By default the model's, or failing that the
            range observed, which the certificate then lists as an assumption.
        value_range: (lowest, highest) of any state's value under any policy, if you know that. An
            ending is worth 0, so a range that leaves 0 out says that episodes never end. Under a
            horizon it is for the first step alone.
        max_samples: with `epsilon`, a cap. Without, about how many to draw, if any.
        progress_bar: by default there is one without `epsilon`, if `verbose`.
        verbose: without `epsilon`, whether to print the method and the result.
    """
    criterion = criterion_for(None, gamma, horizon, average)
    budget = None if max_samples is None else validation.count("max_samples", max_samples)
    if epsilon is not None:
        ranges = {"reward_range": reward_range, "value_range": value_range}
        agent = pkgutil.resolve_name(registry.AGENTS["certified-evi"])(
            env,
            gamma=criterion.gamma,
            seed=seed,
            epsilon=epsilon,
            delta=delta,
            **ranges,
            **criterion.keywords,
        )
        return agent.learn(budget, progress_bar=bool(progress_bar))
    with one_answer():
        route = choose(Request(env, criterion, seed, delta, reward_range, value_range, budget))
        if verbose:
            print(route.reason, flush=True)
        bar = verbose if progress_bar is None else progress_bar
        route.agent.learn(route.samples, iterations=route.iterations, progress_bar=bar)
        found = route.finish()
    if verbose:
        print(f"{found}\nThe policy's table is agent.to_frame(), and its picture agent.plot().")
    return route.agent
