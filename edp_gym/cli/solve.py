import contextlib
import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edp_gym.cli import options
from edp_gym.cli.train import carry_out
from edp_gym.errors import ModelError

if TYPE_CHECKING:
    from edp_gym.experiments.run_folder import RunFolder
    from edp_gym.solving.methods import Method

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
        typer.Option(metavar="LOW HIGH", help="Bounds on a reward, if the env states none."),
    ] = None,
    value_range: Annotated[
        _Range, typer.Option(metavar="LOW HIGH", help="Bounds on any value, if you know them.")
    ] = None,
    max_samples: options.Samples = None,
    tolerance: Annotated[float | None, typer.Option(help="The error of an exact solution.")] = None,
    max_seconds: Annotated[float | None, typer.Option(help="End in about this time.")] = None,
    equilibrium: Annotated[
        bool, typer.Option(help="Solve the game behind the env, and not for its fixed opponent.")
    ] = False,
    env_arg: options.EnvArguments = None,
    out: options.Out = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Find a policy with bounds, by the best method there is. Ctrl-C keeps what was learnt."""
    from edp_gym.adapters.games import as_game
    from edp_gym.adapters.kinds import is_game
    from edp_gym.bellman.criteria.choosing import criterion_of
    from edp_gym.cli import output
    from edp_gym.experiments import choices, loading, study
    from edp_gym.experiments.preflight import Prepared
    from edp_gym.experiments.run import Run
    from edp_gym.solving.methods import Request
    from edp_gym.solving.solve import fixed_opponent_note, solve_with, time_limit

    [choice] = choices.env_choices([env], env_arg or [])
    criterion = criterion_of(gamma, horizon, average)
    if out:
        study.require_empty(out)

    def record(method: "Method[Any]") -> tuple["Method[Any]", "RunFolder", bool]:
        if method.reason:
            print(method.reason + fixed_opponent_note(built, "add --equilibrium"), flush=True)
        agent = choices.choose(method.name, method.settings)
        run = Run.under(
            criterion, choice, agent, seed, samples=method.samples, iterations=method.iterations
        )
        certify = method.finish if epsilon is None else None  # or else it has a learning curve
        prepared = Prepared(method.task, method.agent, certify=certify, time=method.learning_time)
        return method, *carry_out(run, out, jobs, scheduler, prepared)

    most: Any = max_samples
    request = Request(criterion, seed, epsilon, delta, reward_range, value_range, most, tolerance)
    built: Any = loading.make_env(choice.reference, choice.arguments)
    if equilibrium or is_game(getattr(built, "stands_for", None)):
        built = as_game(built, criterion.horizon, enumerates=True)
    with time_limit(max_seconds):
        method, folder, interrupted = solve_with(built, request, record)
    result, agent = output.summary(folder), method.agent
    if folder.agent_file.exists() and (proof := vars(agent).get("certificate")):
        table = _write_table(agent, folder.path / "policy.csv") if epsilon is None else None
        result |= {"gap": proof.gap, **dataclasses.asdict(proof), "table": table}
        result |= {"policy": vars(agent).get("policy"), "reason": method.reason or None}
        print(proof, flush=True)
        handed = (
            _hand_over(method, env, folder.path, max_seconds) if out and not interrupted else {}
        )
        result |= handed
        if not json:
            output.print_notes([folder])
            print(f"The agent and its certificate are in {folder.agent_file}")
            if table:
                print(f"The policy's table is {table}")
            elif (
                hasattr(agent, "policy")
                and not hasattr(agent, "game")
                and method.task.has_discrete_spaces
            ):
                print(f"For the policy as CSV: edp-gym evaluate {folder.path} --policy policy.csv")
            for name, path in handed.items():
                print(f"The policy's {name} is {path}")
    if json:
        output.print_json(result)
    raise typer.Exit(output.exit_status([folder], interrupted))


def _hand_over(
    method: "Method[Any]", title: str, folder: Path, max_seconds: float | None
) -> dict[str, Path]:
    """The exported module, if the agent can have one, and the page."""
    from edp_gym.experiments.reports.policy_page import write_page

    made, notes = {"module": folder / "policy.py", "page": folder / "policy.html"}, [method.reason]
    try:
        method.agent.export(made["module"])
        notes.append("policy.py, beside this page, gives its actions. That needs only NumPy.")
    except ModelError as error:
        notes.append(f"There is no {made.pop('module').name}. {error}")
    agent, (criterion, most) = method.agent, (method.request.criterion, method.request.max_samples)
    spare = (
        math.inf
        if most is None
        else max(most - agent.samples - agent.certificate.samples, most / 20)
    )
    seconds = math.inf if max_seconds is None else max_seconds / 10
    write_page(made["page"], title, method.task, agent, criterion, notes, spare, seconds)
    return made


def _write_table(agent: Any, path: Path) -> Path | None:
    """Write the policy as CSV, unless its states are not enumerated or are very many."""
    with contextlib.suppress(ModelError):
        if len(agent.tabulate_policy().rows) <= _LONGEST_TABLE:
            agent.export(path)
            return path
    return None
