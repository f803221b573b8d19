"""Chooses how to score an agent: exactly where the model allows, and otherwise by simulation."""

import contextlib

from edp_gym.conversion.kinds import native_game, unchanged
from edp_gym.conversion.task import FEW_STATES, Task
from edp_gym.criteria.criterion import Criterion
from edp_gym.experiments.scoring.exact import (
    ExactScorer,
    GameScorer,
    NewsvendorScorer,
    NoExactFormError,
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
    if not task.has_discrete_spaces:
        return SimulatedScorer(task, criterion)
    model = task.table(FEW_STATES) or (None if task.problem else task.quickly_enumerated())
    if isinstance(model, str):
        note = f"Scores are simulated, since the env's draws cannot be enumerated: {model}"
        return SimulatedScorer(task, criterion, f"{note.rstrip('.')}.")
    # An exact sweep of a large step function that runs in Python would outlast the training.
    if model and (model.compiled or (model.exact_work < 1e6 and model.n_states < 1000)):
        with contextlib.suppress(NoExactFormError):
            if (game := native_game(task.env)) and isinstance(criterion, GAME_CRITERIA):
                return GameScorer(game, task, model, criterion)
            return ExactScorer(task, model, criterion)
    return SimulatedScorer(task, criterion)
