"""Chooses how to score an agent: exactly where the model allows, and otherwise by simulation."""


from edp_gym.conversion.kinds import native_game, unchanged
from edp_gym.conversion.task import FEW_STATES, Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.experiments.scoring.exact import (
    ExactScorer,
    GameScorer,
    NewsvendorScorer,
)
from edp_gym.experiments.scoring.scorer import Scorer
from edp_gym.experiments.scoring.simulated import SimulatedScorer
from edp_gym.from_env.wrappers import time_limit
from edp_gym.models.game import GAME_CRITERIA
from edp_gym.to_env.newsvendor_env import NewsvendorEnv


def scorer_for(env: object, criterion: Criterion, remembers: bool = False) -> Scorer:
    """`env`, which may be a `Task`, must not be the instance that is being trained on.

    An agent that `remembers` has no table of actions, so it has to play.
    """
    task = Task.of(env).under(criterion)
    if remembers:
        return SimulatedScorer(task, criterion)
    if criterion.is_discounted and (newsvendor := unchanged(task.env, NewsvendorEnv)):
        return NewsvendorScorer(newsvendor, criterion, time_limit(task.env))
    if exact := ExactEvaluator.if_affordable(task, criterion, FEW_STATES):
        if (game := native_game(task.env)) and isinstance(criterion, GAME_CRITERIA):
            return GameScorer(game, exact)
        return ExactScorer(exact)
    is_plain_env = task.has_discrete_spaces and not task.problem and not task.table(FEW_STATES)
    if is_plain_env and isinstance(reason := task.quickly_enumerated(), str):
        note = f"Scores are simulated, since the env's draws cannot be enumerated: {reason}"
        return SimulatedScorer(task, criterion, f"{note.rstrip('.')}.")
    return SimulatedScorer(task, criterion)
