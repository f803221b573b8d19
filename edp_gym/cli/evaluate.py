from pathlib import Path
from typing import Annotated

import typer

from edp_gym.cli import options
from edp_gym.errors import ModelError, warn


def evaluate(
    run_dir: Annotated[Path, typer.Argument(help="A folder that train or compare wrote.")],
    policy: Annotated[
        Path | None, typer.Option(help="Also write the policy to this CSV file.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Evaluate a run's saved agent on the run's env."""
    from edp_gym.adapters.kinds import native_model
    from edp_gym.adapters.task import Task
    from edp_gym.cli import output
    from edp_gym.experiments import loading
    from edp_gym.experiments.rule import Rule
    from edp_gym.experiments.run_folder import RunFolder
    from edp_gym.experiments.scoring import scorer_for
    from edp_gym.learning.policy_table import write_policy

    folder = RunFolder.open(run_dir)
    run = folder.run
    if file := folder.changed_file():
        warn(f"{file} has changed since this run. The scores are for the file as it is now.")
    if folder.record.status != "finished":
        if not folder.agent_file.is_file():
            raise ModelError(
                f"The run in {run_dir} is unfinished, and saved no agent. Run it again."
            )
        cause = (
            "was killed, or is still going"
            if folder.record.status == "running"
            else folder.record.status
        )
        warn(f"This run is unfinished ({cause}). The scores are for its last checkpoint.")
    kind, env = loading.find_agent(run.agent.reference)[0], run.make_env()
    agent = run.make_agent(Task(env)) if kind is Rule else kind.load(folder.agent_file)
    if policy:
        write_policy(agent, policy, model=native_model(env))
    scores = scorer_for(env, run.criterion, agent.remembers).score(agent, thorough=True)
    result = output.summary(folder) | {"iteration": agent.iterations, "samples": agent.samples}
    result |= {name: scores.get(name) for name in (*output.SCORES, *output.MARGINS)}
    if json:
        output.print_json(result)
    else:
        output.print_table([result], ("env", "agent", "status", "samples", *output.SCORES))
        if policy:
            print(f"The policy is in {policy}")
