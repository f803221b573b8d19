import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edp_gym.cli import options
from edp_gym.errors import ModelError

if TYPE_CHECKING:
    from edp_gym.experiments.preflight import Prepared
    from edp_gym.experiments.run import Run
    from edp_gym.experiments.run_folder import RunFolder


def train(
    env: options.Env,
    agent: Annotated[str, typer.Option(help=options.AGENT_HELP, show_default=False)],
    gamma: options.Gamma = None,
    horizon: options.Horizon = None,
    average: options.Average = False,
    seed: options.Seed = 0,
    samples: options.Samples = None,
    iterations: options.Iterations = None,
    env_arg: options.EnvArguments = None,
    agent_arg: options.AgentArguments = None,
    out: options.Out = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Train one agent, and save it with its curves. Ctrl-C keeps what was learnt."""
    from edp_gym.bellman.criteria.choosing import criterion_of
    from edp_gym.cli import output
    from edp_gym.experiments import choices
    from edp_gym.experiments.run import Run
    from edp_gym.models.transition_table import SUFFIXES

    if samples is not None and iterations is not None:
        raise ModelError("Give --samples or --iterations, not both.")
    [env_choice] = choices.env_choices([env], env_arg or [])
    [agent_choice] = choices.agent_choices([agent], agent_arg or [])
    criterion = criterion_of(gamma, horizon, average)
    run = Run.under(
        criterion, env_choice, agent_choice, seed, samples=samples, iterations=iterations
    )
    folder, interrupted = carry_out(run, out, jobs, scheduler)
    if json:
        output.print_json(output.summary(folder))
    elif folder.agent_file.exists() or folder.record.status == "finished":
        columns = ("env", "agent", "iteration", "samples", "seconds", *output.SCORES)
        output.print_table([output.summary(folder)], columns)
        output.print_notes([folder])
        if folder.agent_file.exists():  # a rule has none
            print(f"The agent is in {folder.agent_file}")
        if run.env.reference.lower().endswith(SUFFIXES) or folder.record.edges:
            print(f"For the policy as CSV: edp-gym evaluate {folder.path} --policy policy.csv")
        output.print_tensorboard_line(folder.path)
    raise typer.Exit(output.exit_status([folder], interrupted))


def carry_out(
    run: "Run",
    out: Path | None,
    jobs: int,
    scheduler: str | None,
    prepared: "Prepared | None" = None,
) -> tuple["RunFolder", bool]:
    """Do one run in a new folder. The second result is whether Ctrl-C cut it short."""
    from edp_gym.cli import output
    from edp_gym.experiments import preflight, study
    from edp_gym.experiments.run import Update
    from edp_gym.experiments.run_folder import RunFolder
    from edp_gym.experiments.training import execute
    from edp_gym.runtime.workers.sampling import use_workers

    if out:
        study.require_empty(out)
    prepared = prepared or preflight.check([run])
    with use_workers(jobs, scheduler=scheduler):
        folder = RunFolder(out or study.new_folder(f"{run.env.label}-{run.agent.label}"), run)
        folder.claim()
        try:
            with output.watching([folder]) as watch:

                def sink(update: Update) -> None:
                    folder.accept(update)
                    watch(folder, update)

                execute(run, sink, prepared=prepared)
        except KeyboardInterrupt:
            if folder.agent_file.exists():
                print(f"Interrupted. What was learnt is in {folder.agent_file}.", file=sys.stderr)
            return folder, True
    return folder, False
