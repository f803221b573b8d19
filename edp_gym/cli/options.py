"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

ENV_HELP = "A Gymnasium id, module:Id, path/to/file.py:Name, or a table file."
AGENT_HELP = (
    "A name from `edp-gym list`, module:Name, or file.py:Name: a class, or a rule as a function."
)

Env = Annotated[str, Option("--env", help=ENV_HELP, show_default=False)]
EnvArguments = Annotated[
    list[str] | None, Option("--env-arg", metavar="K=V", help="An argument of the env. Repeatable.")
]
AgentArguments = Annotated[
    list[str] | None,
    Option("--agent-arg", metavar="K=V", help="An argument of the agent. Repeatable."),
]
Discount = Annotated[float, Option(help="The discount, in [0, 1).")]
Gamma = Annotated[
    float | None,
    Option(help="The discount: by default 0.99, or none with a horizon. 1 maximises the total."),
]
Horizon = Annotated[int | None, Option(metavar="T", help="Maximise the first T rewards.")]
Average = Annotated[bool, Option("--average", help="Maximise the long-run reward per step.")]
Delta = Annotated[float, Option(help="The probability allowed for the guarantee to fail.")]
Jobs = Annotated[int, Option(help="How many local processes to work with.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Work on this Dask cluster.")]
Seed = Annotated[int, Option(help="Fixes the result.")]
Samples = Annotated[
    float | None, Option(metavar="N", help="The budget in transitions, such as 50000 or 1e6.")
]
Iterations = Annotated[int | None, Option(help="The budget in iterations.")]
Out = Annotated[Path | None, Option(help="The folder to write. By default a new one in runs/.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
