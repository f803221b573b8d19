import statistics
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edp_gym.cli import options

if TYPE_CHECKING:
    from edp_gym.experiments.study import Study


def compare(
    env: Annotated[list[str], typer.Option(help=f"{options.ENV_HELP} Repeatable.")],
    agent: Annotated[
        list[str], typer.Option(help=f'{options.AGENT_HELP} Repeatable. Also "evi(n=10)".')
    ],
    seeds: Annotated[int, typer.Option(help="How many runs of each, with seeds 0, 1, ...")] = 3,
    gamma: options.Gamma = 0.99,
    samples: options.Samples = None,
    iterations: options.Iterations = None,
    env_arg: options.EnvArguments = None,
    agent_arg: options.AgentArguments = None,
    out: options.Out = None,
    json: options.Json = False,
) -> None:
    """Train several agents over several seeds, and compare them."""
    from edp_gym import validation
    from edp_gym.cli import output
    from edp_gym.experiments import choices, study
    from edp_gym.experiments.run import Run

    runs = [
        Run(env_choice, agent_choice, gamma, seed, samples, iterations)  # type: ignore[arg-type]
        for env_choice in choices.env_choices(env, env_arg or [])
        for agent_choice in choices.agent_choices(agent, agent_arg or [])
        for seed in range(validation.count("--seeds", seeds))
    ]
    study.check(runs)
    interrupted = False
    with study.Study.claim(out or study.new_folder("compare"), runs) as found:
        try:
            with output.watching(found.folders) as watch:
                found.carry_out(watch)
        except KeyboardInterrupt:
            interrupted = True
            again = f"The same command with --out {found.path} goes on from here."
            print(f"Interrupted. {again}", file=sys.stderr)
    if json:
        results = [output.summary(folder) for folder in found.folders]
        output.print_json({"folder": found.path, "runs": results})
    else:
        _print_means(found)
        output.print_tensorboard_line(found.path)
    raise typer.Exit(output.exit_status(found.folders, interrupted))


def _print_means(study: "Study") -> None:
    from edp_gym.cli import output

    measures = ("samples", "seconds", *output.SCORES)
    tables: dict[str, list[dict[str, Any]]] = {}
    for (env, agent), folders in study.groups().items():
        last = [f.record.rows[-1] for f in folders if f.record.status == "finished"]
        means = {
            name: statistics.fmean(row[name] for row in last)
            for name in measures
            if last and all(name in row for row in last)
        }
        tables.setdefault(env, []).append({"agent": agent, "runs": len(last), **means})
    for env, rows in tables.items():
        output.print_table(rows, ("agent", "runs", *measures), f"{env}: means over finished runs")
    print(f"Every point of every curve is in {study.path / 'results.csv'}")
