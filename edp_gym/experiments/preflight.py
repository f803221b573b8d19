"""Finds the mistakes in a plan before anything is written."""

import dataclasses
import warnings
from collections.abc import Iterable

from edp_gym.errors import ModelError, ModelWarning
from edp_gym.experiments.run import Run


def check(runs: Iterable[Run]) -> None:
    """Build each env and agent once.

    An agent that cannot work on an env whatever its settings is left to fail alone, unless no
    run at all is left.
    """
    pairs = {(run.env.label, run.agent.label): run for run in runs}
    envs = {run.env.label: run.make_env() for run in {k[0]: r for k, r in pairs.items()}.values()}
    unsuited = []
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        for run in pairs.values():
            run.check_settings()
            if (error := _refusal(run, envs[run.env.label])) is None:
                continue
            plain = dataclasses.replace(run, agent=dataclasses.replace(run.agent, arguments={}))
            if run.agent.arguments and str(_refusal(plain, envs[run.env.label])) != str(error):
                raise ModelError(f"{run.agent.label}: {error}")
            unsuited.append(error)
    if len(unsuited) == len(pairs):
        raise unsuited[0]


def _refusal(run: Run, env: object) -> ModelError | None:
    try:
        run.make_agent(env)
    except ModelError as error:
        return error
    except Exception:  # a fault in the user's code, which the run will record
        return None
    return None
