"""Scores by Monte Carlo evaluation, where there is no exact model."""

from edp_gym.conversion.policies import as_policy
from edp_gym.conversion.task import Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.errors import warn
from edp_gym.evaluation.monte_carlo import MonteCarlo
from edp_gym.experiments.scoring.scorer import Scorer, Scores, scoring_stream, simulated
from edp_gym.from_env.wrappers import time_limit
from edp_gym.learning.agent import Agent

# By whether steps are expensive: the fewest paths, and the steps for a point and for a final score.
_BUDGETS = {True: (5, 5000, 20_000), False: (20, 10**5, 10**6)}


class SimulatedScorer(Scorer):
    """`mean_reward` stops at the time limit. `return` goes on past it, as the criterion asks."""

    def __init__(self, task: Task, criterion: Criterion, note: str = "") -> None:
        self._task, self._criterion, self.note = task, criterion, note
        self._limit = criterion.episode_length(time_limit(task.env))
        self._evaluator: MonteCarlo | None = None

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        criterion, limit, rng = self._criterion, self._limit, scoring_stream(agent)
        policy = as_policy(self._task, agent, criterion, rng)
        self._evaluator = evaluator = self._evaluator or MonteCarlo(self._task, criterion, [policy])
        fewest, *budgets = _BUDGETS[evaluator.simulator.expensive]
        budget = budgets[thorough]
        paths = max(budget // max(limit, criterion.steps()), fewest)
        found = evaluator.play(policy, paths, rng, time_limit=limit)
        if (room := min(int(budget / found.lengths.mean()), budget // 10)) > 2 * paths:
            found = evaluator.play(policy, room, rng, time_limit=limit)  # episodes end early
        if found.cut:
            warn(
                f"{criterion.tag} leaves out what follows the env's own time limit. Implement the "
                "hook, or move the limit into gymnasium.wrappers.TimeLimit."
            )
        elif found.unterminated:
            warn(
                f"An episode had not ended after {criterion.steps():,} steps, so its total was cut "
                "there. If episodes need not end, use average=True or a horizon."
            )
        scores = simulated("return", found.scores)
        return scores if criterion.horizon else scores | simulated("mean_reward", found.totals)
