"""Carries a run out: an agent learns on an env, is evaluated as it goes, and reports to a sink."""

import contextlib
import dataclasses
import math
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from edp_gym import deadline, storage
from edp_gym.adapters.from_env.wrappers import time_limit
from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, ModelWarning
from edp_gym.experiments import loading
from edp_gym.experiments.checked_envs import CheckedEnvs
from edp_gym.experiments.preflight import Prepared, our_warnings, prepare, stopwatch
from edp_gym.experiments.rule import Rule
from edp_gym.experiments.run import Record, Run, Sink, Update
from edp_gym.experiments.scoring import CertificateScorer, Scorer, scorer_for
from edp_gym.files.writing import render
from edp_gym.learning import saving
from edp_gym.learning.agent import Agent, Budget
from edp_gym.learning.visits import describe_edges
from edp_gym.models import spaces
from edp_gym.models.spaces.variables import variables_of

# Points on a curve are a twentieth of the budget apart, and closer together early on.
_POINTS, _EARLY_GROWTH = 20, 1.6
_CHECKPOINT_SECONDS, _HEARTBEAT_SECONDS = 2.0, 0.25


def execute(
    run: Run,
    sink: Sink,
    record: Record | None = None,
    checkpoint: bytes | None = None,
    prepared: Prepared | None = None,
    envs: CheckedEnvs | None = None,
) -> Record:
    """Carry out a run, or go on from a checkpoint. A failure is recorded rather than raised.

    A `prepared` agent need not be built again, nor `envs` checked again.
    """
    with stopwatch() as clock, warnings.catch_warnings(record=True) as caught:
        training = _Training(run, sink, clock, caught)
        warnings.simplefilter("default", ModelWarning)
        try:
            training.start(record, checkpoint, prepared, envs)
            with deadline.deferred_interrupt() as training.interrupted:
                training.learn()
            if training.interrupted.is_set():
                raise KeyboardInterrupt
        except _SinkError as error:
            raise error.__cause__ or error from None
        except Exception as error:
            training.fail(error)
    return training.record


class _SinkError(Exception):
    """The fault is not the run's: a full disk, say, or a lost connection."""


class _Training:
    interrupted: threading.Event

    def __init__(
        self, run: Run, sink: Sink, clocks: Callable[[], Floats], caught: list[Any]
    ) -> None:
        self.clocks, self.caught = clocks, caught
        self.run, self.sink, self.record = run, sink, Record()
        self.fraction, self.last_heartbeat, self.last_checkpoint = 0.0, 0.0, self.clock()
        self.checkpoint_gap = _CHECKPOINT_SECONDS

    def clock(self) -> float:
        return float(self.clocks()[0])

    def count_time(self) -> None:
        """That since learning was last resumed."""
        seconds, cpu_seconds = (self.clocks() - self.resumed).clip(0).tolist()
        self.record.seconds += seconds
        self.record.cpu_seconds += cpu_seconds

    def start(
        self,
        record: Record | None,
        checkpoint: bytes | None,
        prepared: Prepared | None,
        envs: CheckedEnvs | None,
    ) -> None:
        if checkpoint or not prepared:
            prepared = prepare(self.run, self.run.make_env(), checkpoint, envs)
        self.agent: Agent = prepared.agent
        self.learning_time, self.record.cpu_seconds = prepared.time, prepared.cpu_seconds
        self.record.seconds, self.record.warnings = prepared.seconds, prepared.warnings
        if record and checkpoint:
            # Rows may run ahead of the checkpoint, and an interruption adds one off schedule.
            rows = [row for row in record.rows if "provisional" not in row]
            self.record.rows = [row for row in rows if row["iteration"] <= self.agent.iterations]
            self.record.seconds = record.seconds
            self.record.cpu_seconds = record.cpu_seconds or record.seconds
            self.record.warnings = record.warnings + prepared.warnings
        self.record.access = self.agent.access
        self.record.settings = {
            name: value if storage.storable(value) and not hasattr(value, "shape") else repr(value)
            for name, value in self.agent.settings.items()
        }
        if prepared.certify:
            self.scorer: Scorer = CertificateScorer(prepared.certify)
            return
        checked = envs.checked(self.run, for_scoring=True) if envs else None
        task = prepared.task.with_env(self.run.make_env(), checked)
        self.scorer = scorer_for(task, self.run.criterion, self.agent.remembers)
        self.record.notes = [note for note in (self.scorer.note, *self.notes(task)) if note]

    def notes(self, task: Task) -> Iterator[str]:
        score, limit = self.run.criterion.score_name, task.time_limit or time_limit(task.env)
        if not self.run.horizon and not task.time_limit:
            yield f"The reward per episode is a sum until the env ends it, or for {limit:,} steps."
        elif not self.run.horizon:
            yield (
                f"The reward per episode is a sum over at most {limit:,} steps, as Gymnasium "
                f"reports it. To maximise that rather than the {score}, use --horizon {limit}."
            )
        if (training_gamma := self.agent.settings.get("training_gamma")) is not None:
            yield f"It trains with a discount of {training_gamma}, and is scored by the {score}."

    def learn(self) -> None:
        agent, given = self.agent, (self.run.samples, self.run.iterations)
        self.goal = Budget(*(limit or math.inf for limit in given))
        if given == (None, None):
            self.goal = agent.default_budget()
        samples, iterations = (
            None if limit == math.inf else max(int(limit - done), 0)
            for limit, done in zip(self.goal, (agent.samples, agent.iterations), strict=True)
        )
        if given == (None, None) and not agent.iterations:
            samples = iterations = None
        self.resumed = self.clocks()
        with self.learning_time():
            agent.learn(samples, iterations=iterations, callback=self.pause)
        self.count_time()
        stopped = self.interrupted.is_set() and agent.has_work_left(self.goal)
        if isinstance(self.scorer, CertificateScorer) and not stopped:
            self.send(checkpoint=True, evaluate=False)  # bounding may be long, or be stopped
        self.record.status = "interrupted" if stopped else "finished"
        self.record.notes += agent._remarks()
        if not stopped:
            self.fraction = 1.0
            self.record.rows = [r for r in self.record.rows if r["iteration"] < agent.iterations]
        evaluated = [row["iteration"] for row in self.record.rows[-1:]] == [agent.iterations]
        self.send(checkpoint=True, evaluate=not evaluated)

    def pause(self, agent: Agent) -> bool:
        """The callback. The clock stops for it."""
        now = self.clock()
        self.count_time()
        self.fraction = min(agent.fraction_done(Budget(0, 0), self.goal), 1)
        due = self.fraction < 1 and self.is_due()
        checkpoint = self.fraction < 1 and now - self.last_checkpoint > self.checkpoint_gap
        if due or checkpoint:
            self.send(checkpoint=checkpoint, evaluate=due)
        elif now - self.last_heartbeat > _HEARTBEAT_SECONDS:
            self.emit(Update(self.fraction))
        self.resumed = self.clocks()
        return not self.interrupted.is_set()

    def is_due(self) -> bool:
        if not self.record.rows:
            return True
        last, agent = self.record.rows[-1], self.agent
        return (
            agent.iterations >= _EARLY_GROWTH * last["iteration"]
            or agent.iterations - last["iteration"] >= self.goal.iterations / _POINTS
            or agent.samples - last["samples"] >= self.goal.samples / _POINTS
        )

    def send(self, checkpoint: bool, evaluate: bool) -> None:
        agent, record = self.agent, self.record
        checkpoint &= not isinstance(agent, Rule)
        if evaluate:
            scores = self.scorer.score(agent, thorough=record.status == "finished")
            counts = {"iteration": agent.iterations, "samples": agent.samples}
            note = {"provisional": 1} if record.status == "interrupted" else {}
            times = {"seconds": record.seconds, "cpu_seconds": record.cpu_seconds}
            record.rows.append({**counts, **times, **scores, **agent._diagnostics, **note})
        record.converged = bool(agent.converged)
        began = self.clock()
        picture = self.plot_policy() if record.status == "finished" else None
        self.report(saving.to_bytes(agent) if checkpoint else None, picture)
        if checkpoint:  # spend at most a twentieth of the time on checkpoints
            self.last_checkpoint = self.clock()
            self.checkpoint_gap = max(_CHECKPOINT_SECONDS, 20 * (self.last_checkpoint - began))

    def plot_policy(self) -> bytes | None:
        """The policy as a PNG, if the state has names, or two or three variables."""
        agent, variables = self.agent, variables_of(self.agent.observation_space)
        if (
            isinstance(agent, Rule)
            or agent.remembers
            or not (variables or 1 < spaces.width(agent.observation_space) <= 3)
        ):
            return None
        with contextlib.suppress(ModelError):  # where there is no problem, or no list of states
            self.record.edges = agent.time_at_edges()
            assert variables
            self.record.notes.append(describe_edges(variables, self.record.edges))
        with contextlib.suppress(ModelError):
            is_ours = type(agent).__module__.startswith("edp_gym.")  # a user's `plot` may differ
            return render(agent.plot() if is_ours else Agent.plot(agent))
        return None

    def report(self, agent: bytes | None, picture: bytes | None = None) -> None:
        self.record.warnings = list(dict.fromkeys(self.record.warnings + our_warnings(self.caught)))
        record = dataclasses.replace(self.record, rows=list(self.record.rows))
        self.emit(Update(self.fraction, record, agent, picture))

    def emit(self, update: Update) -> None:
        self.last_heartbeat = self.clock()
        try:
            self.sink(update)
        except Exception as error:
            raise _SinkError from error

    def fail(self, error: Exception) -> None:
        self.record.status = "failed"
        self.record.error = str(error) if isinstance(error, ModelError) else loading.locate(error)
        if not isinstance(error, ModelError):
            self.record.traceback = "".join(traceback.format_exception(error))
        self.report(None)
