"""Results over several envs, with stratified bootstrap intervals (Agarwal et al., 2021)."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from edp_gym.adapters.task import Task
from edp_gym.aliases import Floats
from edp_gym.errors import ModelError, warn
from edp_gym.evaluation.monte_carlo import MonteCarlo
from edp_gym.experiments import loading
from edp_gym.experiments.reports.statistics import RESAMPLES, Summary, interquartile_mean
from edp_gym.experiments.reports.tables import (
    Table,
    cell,
    curves_of,
    is_over_budget,
    optimum_in,
    overspent,
)
from edp_gym.experiments.run import Run
from edp_gym.experiments.study import Study
from edp_gym.models.simulation.rollouts import RandomActor

Scores = Sequence[Floats]  # an agent's: by env, one for each seed
_TIE = 1e-9  # normalised scores that differ by less are equal but for rounding


def _bootstrap(statistic: Callable[..., Floats], *agents: Scores) -> Summary:
    """Seeds are drawn anew within each env. `statistic` takes arrays by resample and seed."""
    rng = np.random.default_rng(0)
    resampled = ([rng.choice(s, (RESAMPLES, len(s))) for s in scores] for scores in agents)
    low, high = np.quantile(statistic(*resampled), [0.025, 0.975], axis=0, method="nearest")
    return Summary(statistic(*([s[None] for s in scores] for scores in agents))[0], low, high)


def _pooled(scores: Scores) -> Floats:
    """Every env counts alike, however many of its runs finished."""
    common = np.lcm.reduce([seeds.shape[1] for seeds in scores])
    return np.hstack([seeds.repeat(common // seeds.shape[1], axis=1) for seeds in scores])


def aggregate(scores: Scores) -> Summary:
    """The interquartile mean of all runs."""
    return _bootstrap(lambda drawn: interquartile_mean(_pooled(drawn), axis=1), scores)


def performance_profile(scores: Scores, thresholds: Floats) -> Summary:
    """The share of runs that score at least each threshold."""

    def shares(drawn: Scores) -> Floats:
        each = [(seeds[..., None] >= thresholds - _TIE).mean(axis=1) for seeds in drawn]
        return np.asarray(np.mean(each, axis=0))

    return _bootstrap(shares, scores)


def probability_of_improvement(scores: Scores, others: Scores) -> Summary:
    """That a run beats one of the other agent's, on an env drawn at random. A tie counts half."""

    def mean_wins(ours: Scores, theirs: Scores) -> Floats:
        pairs = [(x[:, :, None], y[:, None]) for x, y in zip(ours, theirs, strict=True)]
        wins = [((x > y + _TIE) / 2 + (x >= y - _TIE) / 2).mean(axis=(1, 2)) for x, y in pairs]
        return np.asarray(np.mean(wins, axis=0))

    return _bootstrap(mean_wins, scores, others)


@dataclasses.dataclass
class Aggregate:
    """Normalised scores, by agent, on envs that all of them have been run on."""

    envs: Sequence[str]
    scores: Mapping[str, Scores]
    over_budget: Sequence[str]

    def table(self) -> Table:
        rows = [
            [label, cell("normalised", aggregate(ours))]
            + [
                cell("probability", probability_of_improvement(ours, theirs))
                if other != label
                else ""
                for other, theirs in self.scores.items()
            ]
            for label, ours in self.scores.items()
        ]
        headings = ["agent", "normalised score", *(f"P(beats {label})" for label in self.scores)]
        caption = (
            "The interquartile mean of the final scores, where 0 is random play, and 1 is the "
            "optimum or else the best run. In a game it is 1 less the exploitability. In brackets, "
            "95% stratified bootstrap intervals over seeds."
        )
        return Table(
            f"Over {', '.join(self.envs)}",
            headings,
            rows,
            " ".join([caption, *overspent(self.over_budget)]),
        )


def aggregates(study: Study) -> list[Aggregate]:
    """One for each set of envs that an agent was run on, with all the agents that share it."""
    by_env = study.by_env()
    finals = {
        env: {
            label: [curve[-1] for curve in curves]
            for label, folders in agents.items()
            if (curves := curves_of(folders))
        }
        for env, agents in by_env.items()
    }
    scores = {}
    for env, agents in finals.items():
        if len(agents) > 1 and any(agents.keys() & finals[e].keys() for e in finals.keys() - {env}):
            try:
                scores[env] = _normalised(agents, next(iter(by_env[env].values()))[0].run)
            except ModelError as error:
                warn(f"{env} is left out of the results over several envs. {error}")
    labels = dict.fromkeys(itertools.chain(*scores.values()))
    found = []
    for envs in dict.fromkeys(tuple(e for e in scores if label in scores[e]) for label in labels):
        everywhere = [label for label in labels if all(label in scores[env] for env in envs)]
        if len(envs) > 1 and len(everywhere) > 1:
            over = [k for k in everywhere if any(is_over_budget(by_env[e][k]) for e in envs)]
            found.append(
                Aggregate(envs, {k: [scores[e][k] for e in envs] for k in everywhere}, over)
            )
    return found


def _normalised(agents: Mapping[str, Sequence[Any]], run: Run) -> dict[str, Floats]:
    finals = list(itertools.chain(*agents.values()))
    if all("exploitability" in row for row in finals):
        return {k: 1 - np.array([r["exploitability"] for r in rows]) for k, rows in agents.items()}
    best = optimum_in(finals)
    best = max(row["return"] for row in finals) if best is None else best
    if not best - (zero := _random_score(run)) > _TIE * abs(best):
        raise ModelError("Nothing beats random play there, so scores cannot be normalised.")
    return {
        label: (np.array([row["return"] for row in rows]) - zero) / (best - zero)
        for label, rows in agents.items()
    }


def _random_score(run: Run) -> float:
    with loading.blaming("Random play failed."), contextlib.closing(run.make_env()) as env:
        evaluator, rng = MonteCarlo(Task(env), run.criterion, []), np.random.default_rng(0)
        steps = 20_000 if evaluator.simulator.expensive else 200_000
        paths = int(np.clip(steps // run.criterion.steps(), 20, 1000))
        returns = evaluator.play(RandomActor(rng), paths, np.random.default_rng(1))
    return float(returns.scores.mean())
