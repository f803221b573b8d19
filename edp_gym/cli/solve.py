import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from edp_gym.cli import options
from edp_gym.cli.train import carry_out
from edp_gym.errors import ModelError

_Range = tuple[float, float] | None
_LONGEST_TABLE = 500_000


def solve(
    env: options.Env,
    epsilon: Annotated[
        float | None, typer.Option(help="Sample until this gap is proved, in every state.")
    ] = None,
    gamma: options.Gamma = None,
    horizon: options.Horizon = None,
    average: options.Average = False,
    delta: options.Delta = 0.05,
    seed: options.Seed = 0,
    reward_range: Annotated[
        _Range,
        typer.Option(metavar="LOW HIGH", help="Of any reward, where the env does not state it."),
    ] = None,
    value_range: Annotated[
        _Range, typer.Option(metavar="LOW HIGH", help="Of any value, if you know that.")
    ] = None,
    max_samples: options.Samples = None,
    env_arg: options.EnvArguments = None,
    out: options.Out = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Find a policy with bounds, by the best method there is. Ctrl-C keeps what was learnt."""
    from edp_gym import validation
    from edp_gym.certificates.routes import Request, choose
    from edp_gym.cli import output
    from edp_gym.criteria.choosing import criterion_of
    from edp_gym.experiments import choices, loading, study
    from edp_gym.experiments.run import Run

    [choice] = choices.env_choices([env], env_arg or [])
    criterion, route = criterion_of(gamma, horizon, average), None
    if epsilon is None:
        if out:
            study.require_empty(out)
        most = None if max_samples is None else validation.count("max_samples", max_samples)
        problem = loading.make_env(choice.reference, choice.arguments)
        route = choose(Request(problem, criterion, seed, delta, reward_range, value_range, most))
        print(route.reason, file=sys.stderr if json else sys.stdout, flush=True)
        method = choices.choose(route.name, route.settings)
        budget = {"samples": route.samples, "iterations": route.iterations}
    else:
        settings = {"epsilon": epsilon, "delta": delta, "reward_range": reward_range}
        settings |= {"value_range": value_range} if value_range else {}
        method, budget = choices.choose("certified-evi", settings), {"samples": max_samples}  # type: ignore[dict-item]
    run = Run.under(criterion, choice, method, seed, **budget)
    folder, interrupted = carry_out(run, out, jobs, scheduler, route)
    result = output.summary(folder)
    if folder.agent_file.exists():
        agent = (
            route.agent
            if route
            else loading.find_agent(method.reference)[0].load(folder.agent_file)
        )
        if proof := vars(agent).get("certificate"):
            table = _write_table(agent, folder.path / "policy.csv") if route else None
            result |= {"gap": proof.gap, **dataclasses.asdict(proof), "table": table}
            result |= {"policy": vars(agent).get("policy"), "reason": route and route.reason}
            if not json:
                print(proof)
                output.print_notes([folder])
                print(f"The agent and its certificate are in {folder.agent_file}")
                if table:
                    print(f"The policy's table is {table}")
                elif hasattr(agent, "policy"):
                    print(
                        f"For the policy as CSV: edp-gym evaluate {folder.path} --policy policy.csv"
                    )
    if json:
        output.print_json(result)
    raise typer.Exit(output.exit_status([folder], interrupted))


def _write_table(agent: Any, path: Path) -> Path | None:
    """Unless it has no list of states, or a very long one."""
    from edp_gym.learning.policy_table import write_policy

    with contextlib.suppress(ModelError):
        if len(agent.listing().rows) <= _LONGEST_TABLE:
            write_policy(agent, path)
            return path
    return None
