import dataclasses
import warnings
from typing import Annotated

import typer

from edp_gym.cli import options
from edp_gym.errors import ModelError, ModelWarning


def check(
    name: Annotated[str | None, typer.Argument(metavar="[ENV]", help="The same as --env.")] = None,
    env: Annotated[str | None, typer.Option(help=options.ENV_HELP)] = None,
    gamma: options.Gamma = None,
    horizon: options.Horizon = None,
    average: options.Average = False,
    env_arg: options.EnvArguments = None,
    json: options.Json = False,
) -> None:
    """Check an env, and say which method solve will take for it, and why."""
    from edp_gym.adapters.task import Task
    from edp_gym.bellman.criteria.choosing import criterion_of
    from edp_gym.cli import output
    from edp_gym.experiments import choices, loading
    from edp_gym.solving import checking

    if (name is None) == (env is None):
        raise ModelError("Name one env to check: edp-gym check --env ENV.")
    [choice] = choices.env_choices([name or env or ""], env_arg or [])
    built = loading.make_env(choice.reference, choice.arguments)
    with warnings.catch_warnings(record=True) as caught, loading.blaming("The env failed."):
        report = checking.check(Task(built), criterion_of(gamma, horizon, average))
    ours = [str(warning.message) for warning in caught or () if warning.category is ModelWarning]
    report = dataclasses.replace(report, doubts=tuple(dict.fromkeys(ours)))
    output.print_json(dataclasses.asdict(report)) if json else print(report)
