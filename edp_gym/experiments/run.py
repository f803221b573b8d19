"""One run: what it is to do, and the record of what it did."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

from edp_gym import validation
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.choosing import criterion_of
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, unknown
from edp_gym.experiments import loading
from edp_gym.learning import saving
from edp_gym.learning.agent import Agent

Row: TypeAlias = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Choice:
    """An env or an agent: where to find it, its arguments, and what results call it."""

    reference: str
    arguments: dict[str, Any]
    label: str


@dataclasses.dataclass(frozen=True)
class Run:
    env: Choice
    agent: Choice
    gamma: float
    seed: int
    samples: int | None = None
    iterations: int | None = None
    horizon: int | None = None
    average: bool = False

    def __post_init__(self) -> None:
        criterion_of(self.gamma, self.horizon, self.average)
        validation.count("seed", self.seed, minimum=0)
        for name in ("samples", "iterations"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, validation.count(name, getattr(self, name)))

    @classmethod
    def under(
        cls, criterion: Criterion, env: Choice, agent: Choice, seed: int, **budget: Any
    ) -> "Run":
        return cls(env, agent, criterion.gamma, seed, **budget, **criterion.keywords)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Run":
        choices: dict[str, Any] = {name: Choice(**saved[name]) for name in ("env", "agent")}
        return cls(**saved | choices)

    @property
    def criterion(self) -> Criterion:
        return criterion_of(self.gamma, self.horizon, self.average)

    def files(self) -> list[Path]:
        """The files that the env, its arguments and the agent name. Their paths are absolute."""
        named = [loading.file_in(choice.reference) for choice in (self.env, self.agent)]
        texts = [value for value in self.env.arguments.values() if isinstance(value, str)]
        given = [Path(text) for text in texts if os.path.isabs(text) and os.path.isfile(text)]
        return [path for path in named if path] + given

    def make_env(self) -> Any:
        return loading.make_env(self.env.reference, self.env.arguments)

    def check_settings(self) -> None:
        names = loading.agent_settings(self.agent.reference)
        names = [name for name in names if name not in ("gamma", "seed", "env")]
        for name in self.agent.arguments:
            if name in ("gamma", "seed", *self.criterion.keywords):
                raise _setting_of_the_run(name)
            if name not in names:
                raise unknown(f"{self.agent.reference} argument", name, names)

    def make_agent(self, task: Task, checkpoint: bytes | None = None) -> Agent:
        kind, implied = loading.find_agent(self.agent.reference)
        # A user's own constructor expects an env.
        env = task if kind.__init__.__module__.startswith("edp_gym.") else task.given
        settings = implied | self.agent.arguments
        if checkpoint:
            return saving.from_bytes(kind, checkpoint, "The checkpoint", env, settings)
        keywords = kind.require_criterion(self.criterion).keywords
        agent = kind(env, gamma=self.gamma, seed=self.seed, **keywords, **settings)
        for name in agent.criterion_keywords.keys() - keywords.keys():
            raise _setting_of_the_run(name)
        return agent


def _setting_of_the_run(name: str) -> ModelError:
    return ModelError(
        f"{name} is a setting of the run, not of one agent. Give it as a flag of its own, or as "
        f"{'seeds' if name == 'seed' else name} at the top of a study file."
    )


@dataclasses.dataclass
class Record:
    """How far a run has got. `status` is running, finished, interrupted or failed."""

    status: str = "running"
    rows: list[Row] = dataclasses.field(default_factory=list)
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    access: str = ""
    converged: bool = False
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    edges: dict[str, Any] = dataclasses.field(default_factory=dict)
    error: str | None = None
    traceback: str | None = None


@dataclasses.dataclass(frozen=True)
class Update:
    """A heartbeat, which may carry the record so far, the saved agent and its policy's PNG."""

    fraction: float
    record: Record | None = None
    agent: bytes | None = None
    picture: bytes | None = None


Sink: TypeAlias = Callable[[Update], None]
