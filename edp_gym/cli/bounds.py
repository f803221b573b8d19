import dataclasses
from decimal import Decimal
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from edp_gym.cli import options
from edp_gym.errors import ModelError

if TYPE_CHECKING:
    from edp_gym.theory import SampleBudget


def bounds(
    epsilon: Annotated[float, Option(help="The error allowed, in every state.")] = 0.1,
    delta: options.Delta = 0.05,
    gamma: options.Discount = 0.99,
    env: Annotated[str | None, Option(help="Take the sizes and rewards from this env.")] = None,
    env_arg: options.EnvArguments = None,
    states: Annotated[int, Option(help="Without --env, how many states.")] = 10,
    actions: Annotated[int, Option(help="Without --env, how many actions.")] = 5,
    max_reward: Annotated[
        float | None, Option(help="The largest |reward|. By default the env's, or else 1.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Show the budgets that guarantee an error in advance, beside the paper's printed ones."""
    from edp_gym.cli import output

    goal = {"epsilon": epsilon, "delta": delta, "gamma": gamma}
    if env is None:
        rewards = {"max_reward": 1.0 if max_reward is None else max_reward}
        budgets = _for_mdp(goal | rewards, states, actions, states * actions, random_rewards=False)
    else:
        budgets = _for_env(goal, env, env_arg or [], max_reward)
    rows = [
        {"agent": agent, "holds": holds, **dataclasses.asdict(budget)}
        for agent, holds, budget in budgets
    ]
    if json:
        output.print_json(goal | {"budgets": rows})
        return
    counts = ("n", "q", "iterations", "samples")
    for row in rows:
        row["budget"] = "holds" if row["holds"] else "as printed (does not hold)"
        row |= {name: f"{Decimal(row[name]):.3g}" for name in counts if (row[name] or 0) >= 10**6}
    title = f"For an error of at most {epsilon:g} with probability {1 - delta:g}, at γ = {gamma:g}"
    output.print_table(rows, ("agent", "budget", *counts), title)
    if epi := next((row for row in rows if row["agent"] == "epi"), None):
        print(f"EPI also needs epsilon=0 and truncation_error={epi['truncation_error']!r}.")
    print("These cover the worst case. `edp-gym solve` adapts to the problem, and needs far less.")


Found = list[tuple[str, bool, "SampleBudget"]]


def _for_mdp(
    goal: dict[str, Any], states: int, actions: int, pairs: int, random_rewards: bool
) -> Found:
    from edp_gym import theory

    ours = goal | {"random_rewards": random_rewards}
    budgets = [
        ("evi", True, theory.evi_budget(**ours, n_pairs=pairs)),
        ("epi", True, theory.epi_budget(**ours, n_states=states, n_pairs=pairs)),
        ("async-evi", True, theory.async_evi_budget(**ours, n_states=states, n_actions=actions)),
    ]
    if goal["gamma"]:
        budgets += [
            ("evi", False, theory.printed_evi_budget(**goal, n_pairs=pairs)),
            ("epi", False, theory.printed_epi_budget(**goal, n_states=states, n_pairs=pairs)),
        ]
    return budgets


def _for_env(
    goal: dict[str, Any], name: str, arguments: list[str], max_reward: float | None
) -> Found:
    from edp_gym import theory
    from edp_gym.adapters.kinds import native_game, unchanged
    from edp_gym.adapters.task import as_model
    from edp_gym.adapters.to_env.model_env import NewsvendorEnv
    from edp_gym.experiments import choices, loading

    [choice] = choices.env_choices([name], arguments)
    env = loading.make_env(choice.reference, choice.arguments)
    if inventory := unchanged(env, NewsvendorEnv):
        problem = dataclasses.asdict(inventory.model)
        _require_enough(name, max_reward, inventory.model.reward_range)
        return [("newsvendor-evi", True, theory.newsvendor_budget(**goal, **problem))]
    model = game.joint if (game := native_game(env)) else as_model(env)
    if max_reward is None:
        if model.reward_range is None:
            raise ModelError(f"{name} does not state the range of its rewards. Give --max-reward.")
        max_reward = max(map(abs, model.reward_range))
    _require_enough(name, max_reward, model.reward_range)
    goal, random = goal | {"max_reward": max_reward}, not model.fixed_rewards
    if game:
        budget = theory.minimax_budget(**goal, n_triples=model.n_pairs, random_rewards=random)
        return [("minimax-evi", True, budget)]
    return _for_mdp(goal, len(model.states_in_use()), model.n_actions, model.n_pairs, random)


def _require_enough(name: str, max_reward: float | None, declared: Any) -> None:
    largest = max(map(abs, declared or (0,)))
    if max_reward is not None and max_reward < largest:
        raise ModelError(
            f"--max-reward is {max_reward:g}, but {name} declares rewards as large as {largest:g}, "
            "so those budgets would not hold. Leave the flag out."
        )
