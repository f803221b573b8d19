import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edp_gym.cli import options
from edp_gym.errors import ModelError

if TYPE_CHECKING:
    from edp_gym.experiments.study_file import StudyPlan

_IN_THE_FILE = (
    "env",
    "agent",
    "seeds",
    "gamma",
    "horizon",
    "average",
    "samples",
    "iterations",
    "env_arg",
    "agent_arg",
)
_TARGET = 0.01


def compare(
    context: typer.Context,
    file: Annotated[
        Path | None, typer.Argument(metavar="[STUDY.toml]", help="In place of --env and --agent.")
    ] = None,
    env: Annotated[list[str] | None, typer.Option(help=f"{options.ENV_HELP} Repeatable.")] = None,
    agent: Annotated[
        list[str] | None, typer.Option(help=f'{options.AGENT_HELP} Repeatable. Also "evi(n=10)".')
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many runs of each, with seeds 0, 1, ...")] = 3,
    gamma: options.Gamma = None,
    horizon: options.Horizon = None,
    average: options.Average = False,
    samples: options.Samples = None,
    iterations: options.Iterations = None,
    env_arg: options.EnvArguments = None,
    agent_arg: options.AgentArguments = None,
    target: Annotated[
        float | None, typer.Option(help="Report the cost of this policy error. 0.01 by default.")
    ] = None,
    out: options.Out = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Train several agents over several seeds, and compare them. Run it again to resume."""
    from edp_gym import validation
    from edp_gym.cli import output
    from edp_gym.experiments import preflight, study
    from edp_gym.experiments.checked_envs import CheckedEnvs
    from edp_gym.experiments.reports.across_envs import aggregates
    from edp_gym.experiments.reports.report import write_report
    from edp_gym.experiments.reports.tables import summary_tables
    from edp_gym.runtime.workers.sampling import open_executor

    runs, file_target = _from_file(file, context) if file else _from_flags(**context.params)
    target = (file_target or _TARGET) if target is None else validation.positive("--target", target)
    preflight.check(runs, envs := CheckedEnvs())
    interrupted = False
    with open_executor(jobs, scheduler) as executor:
        out = out or (Path("runs", file.stem) if file else study.new_folder("compare"))
        with study.Study.claim(out, runs) as claimed:
            if done := sum(folder.record.status == "finished" for folder in claimed.folders):
                print(f"{done} of {len(runs)} runs in {out} are already finished.", file=sys.stderr)
            try:
                with output.watching(claimed.folders) as watch:
                    claimed.carry_out(watch, envs, executor)
            except KeyboardInterrupt:
                interrupted = True
                print(f"Interrupted. The same command with --out {out} goes on.", file=sys.stderr)
            tables, over_envs = summary_tables(claimed, target), aggregates(claimed)
            write_report(claimed, tables, over_envs, target)
    if json:
        output.print_json({"folder": out, "runs": [output.summary(run) for run in claimed.folders]})
    else:
        for name, rows in tables.items():
            output.print_table(rows, ("agent", "runs", "samples", "seconds", *output.SCORES), name)
        for aggregate in over_envs:
            output.show(aggregate.table())
        output.print_notes(claimed.folders)
        print(f"The report is {out / 'report.html'}, and every point is in {out / 'results.csv'}")
        output.print_tensorboard_line(out)
    raise typer.Exit(output.exit_status(claimed.folders, interrupted))


def _from_file(file: Path, context: typer.Context) -> "StudyPlan":
    from edp_gym.experiments.study_file import read_study

    for name in _IN_THE_FILE:
        if getattr(context.get_parameter_source(name), "name", "") == "COMMANDLINE":
            flag = name.replace("_", "-")
            raise ModelError(f"--{flag} cannot be given with a study file. Set it in {file}.")
    return read_study(file)


def _from_flags(**flags: Any) -> "StudyPlan":
    from edp_gym import validation
    from edp_gym.bellman.criteria.choosing import criterion_of
    from edp_gym.experiments import choices
    from edp_gym.experiments.run import Run
    from edp_gym.experiments.study_file import MOST_RUNS, StudyPlan

    if not flags["env"] or not flags["agent"]:
        raise ModelError("Give at least one --env and one --agent, or else a study file.")
    envs = choices.env_choices(flags["env"], flags["env_arg"] or [])
    agents = choices.agent_choices(flags["agent"], flags["agent_arg"] or [])
    seeds = validation.at_most("--seeds", flags["seeds"], MOST_RUNS // (len(envs) * len(agents)))
    criterion = criterion_of(flags["gamma"], flags["horizon"], flags["average"])
    runs = [
        Run.under(
            criterion, env, agent, seed, samples=flags["samples"], iterations=flags["iterations"]
        )
        for env in envs
        for agent in agents
        for seed in range(seeds)
    ]
    return StudyPlan(runs, None)
