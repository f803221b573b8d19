"""The paper's numerical experiment: a random MDP with 10 states and 5 actions, and n = q = 10."""

import time
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from edp_gym.adapters.task import as_model
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.bellman.criteria.exact_scores import optimum
from edp_gym.experiments import loading
from edp_gym.experiments.reports.statistics import summarise, value_at
from edp_gym.experiments.run import Row
from edp_gym.experiments.scoring import relative_error
from edp_gym.learning.agent import Agent

ENV = "edp/RandomMDP-v0"
AGENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "VI": ("vi", {}),
    "EVI": ("evi", {"n": 10}),
    "EPI": ("epi", {"n": 10, "q": 10, "epsilon": 0}),
    "OPI": ("opi", {"n": 10, "q": 1}),
    "Q-learning, 1/k steps": ("sync-q-learning", {"step_size": "harmonic"}),
    "Q-learning, tuned steps": ("sync-q-learning", {"step_size": "rescaled"}),
    "actor-critic": ("actor-critic", {}),
}
# Every agent goes on until it has passed both of these.
ITERATIONS, SAMPLES = 100, 200_000
CHECKPOINTS = (
    ("iteration", 10),
    ("iteration", ITERATIONS),
    ("samples", SAMPLES),
    ("seconds", 0.01),
)
CLAIMS = [
    *((ours, other) for ours in ("EVI", "EPI") for other in list(AGENTS)[4:]),
    ("OPI", "EVI"),
    ("EPI", "OPI"),
]
Curves = dict[str, list[list[Row]]]


def run_instance(instance: int, gamma: float) -> Iterator[tuple[str, list[Row]]]:
    model = as_model(gym.make(ENV, instance=instance))
    optimal = optimum(Discounted(gamma), model.expectation(), model.start).values
    for label, (name, settings) in AGENTS.items():
        kind, _ = loading.find_agent(name)
        kind(model, gamma=gamma, **settings).learn(iterations=1)  # compiling is not timed
        # Another seed than the instance's, whose first draws made the problem.
        yield label, _curve(kind(model, gamma=gamma, seed=10**6 + instance, **settings), optimal)


def _curve(agent: Any, optimal: Floats) -> list[Row]:
    rows: list[Row] = []
    began = time.perf_counter()

    def note(_: Agent) -> bool:
        nonlocal began
        now, k = time.perf_counter(), agent.iterations
        done = agent.converged or (k >= ITERATIONS and agent.samples >= SAMPLES)
        if done or k <= ITERATIONS or k >= 1.02 * rows[-1]["iteration"]:
            counts = {"iteration": k, "samples": agent.samples, "seconds": now - began}
            rows.append(counts | {"value_error": relative_error(agent.values, optimal)})
            began += time.perf_counter() - now
        return not done

    agent.learn(iterations=10**9, callback=note)
    return rows


def verdicts(curves: Curves) -> list[dict[str, Any]]:
    """Test each claim at each checkpoint, by paired differences of the error over the instances."""
    rows = []
    for winner, loser in CLAIMS:
        row = {"claim": f"{winner} beats {loser}"}
        for x, checkpoint in CHECKPOINTS:
            errors = [
                [value_at(c, x, "value_error", checkpoint) for c in curves[k]]
                for k in (winner, loser)
            ]
            lead = summarise([theirs - ours for ours, theirs in zip(*errors, strict=True)])
            row[heading(x, checkpoint)] = (
                "yes" if lead.low > 0 else "no" if lead.high < 0 else "unclear"
            )
        rows.append(row)
    return rows


def errors_at_checkpoints(curves: Curves) -> list[dict[str, Any]]:
    return [
        {"agent": label}
        | {
            heading(x, checkpoint): float(
                summarise([value_at(c, x, "value_error", checkpoint) for c in agent_curves]).middle
            )
            for x, checkpoint in CHECKPOINTS
        }
        for label, agent_curves in curves.items()
    ]


def heading(x: str, checkpoint: float) -> str:
    return f"{checkpoint:,} {'iterations' if x == 'iteration' else x}"
