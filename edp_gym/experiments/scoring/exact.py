"""Exact scores, and errors against the optimum, where the model is known."""

import functools
import warnings

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.conversion.batch_policy import TablePolicy
from edp_gym.conversion.policies import as_policy, strategy_of, tabulate
from edp_gym.criteria.criterion import Criterion
from edp_gym.draws.global_generators import global_generators_kept
from edp_gym.errors import ModelWarning, naming_states
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.experiments.scoring.scorer import (
    Scorer,
    Scores,
    errors,
    relative_error,
    scoring_stream,
    simulated,
)
from edp_gym.from_env.toy_text import is_toy_text
from edp_gym.from_env.wrappers import time_limit
from edp_gym.learning.agent import Agent
from edp_gym.learning.game_agent import GameAgent
from edp_gym.models.game import Game, guaranteed
from edp_gym.models.newsvendor.reference import GridReference
from edp_gym.models.step_model import StepModel
from edp_gym.operators.expectation import total_reward
from edp_gym.operators.responses import Response
from edp_gym.simulation.rollouts import play
from edp_gym.simulation.simulator import BatchSimulator
from edp_gym.spaces.numbering import nearest_feasible
from edp_gym.to_env.newsvendor_env import NewsvendorEnv


class ExactScorer(Scorer):
    """Only `mean_reward` is simulated."""

    def __init__(self, exact: ExactEvaluator) -> None:
        assert isinstance(exact.model, StepModel)
        self._exact, self._model = exact, exact.model
        self._task, self._criterion, self._problem = exact.task, exact.criterion, exact.problem
        self._limit = time_limit(exact.task.env)
        self._last: tuple[Ints, Floats, Scores] | None = None
        with naming_states(exact.model.states.name):
            self._optimum = exact.optimum()

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        model, used = self._model, self._model.states_in_use()
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of unmet states
            policy = tabulate(as_policy(self._task, agent, self._criterion), model, self._criterion)
            estimate = np.zeros(model.n_states)
            estimate[used] = agent.values_at(model.states.rows(used))
        for stage in np.atleast_2d(policy):  # in a state that it never met, the env would do this
            barred = used[~model.feasible[used, stage[used]]]
            stage[barred] = nearest_feasible(model.feasible[barred], stage[barred])
        if self._last is None or not np.array_equal(policy, self._last[0]):
            self._last = policy, *self._score_policy(policy, scoring_stream(agent))
        _, achieved, scores = self._last
        if self._criterion.has_gain:
            estimate = np.full(len(estimate), np.nan if agent.gain is None else agent.gain)
        estimate, best = np.where(self._over, 0, estimate), self._optimum.scores
        sound = np.isfinite(best)  # elsewhere every policy is as bad
        return scores | errors(estimate[sound], achieved[sound], best[sound])

    @functools.cached_property
    def _over(self) -> Bools:
        """The terminal states. No episode goes on from them, so a network never learns their 0."""
        if not self._problem.can_terminate:
            return np.zeros(self._model.n_states, bool)
        q = self._problem.action_values(np.full(self._model.n_states, 1e100), 1.0)
        return np.asarray(((q == 0) | ~self._model.feasible).all(axis=1))

    @functools.cached_property
    def _simulator(self) -> BatchSimulator | None:
        """An env may truncate by a rule of its own, which its table lacks. So the env plays."""
        task = self._task
        plain = task.problem or task.native_model or is_toy_text(task.env)
        return None if plain else task.simulator(copies=True)

    def _episode_rewards(
        self, simulator: BatchSimulator, policy: Ints, rng: np.random.Generator
    ) -> Floats:
        totals = np.zeros(max(5, 2000 // (self._task.time_limit or self._limit)))
        actor = TablePolicy(policy, self._model)
        with simulator.running(), global_generators_kept():
            for step in play(
                simulator, actor, len(totals), self._limit, rng, past_truncation=False
            ):
                totals[step.paths] += step.reached.rewards
        return totals

    def _score_policy(self, policy: Ints, rng: np.random.Generator) -> tuple[Floats, Scores]:
        criterion, model, scores = self._criterion, self._model, {}
        if not criterion.horizon and self._simulator:
            scores = simulated("mean_reward", self._episode_rewards(self._simulator, policy, rng))
        elif not criterion.horizon:
            episodes = min(1000, max(5, (200_000 if model.compiled else 2000) // self._limit))
            starts = rng.choice(model.n_states, episodes, p=model.start)
            totals = model.rollouts(policy, starts, 1, self._limit, 1.0, rng).returns
            scores = simulated("mean_reward", totals)
        achieved = self._exact.scores(policy, guess=self._optimum.values).scores
        # A policy that circles with no limit to its total is as bad as any.
        achieved = np.where(np.isnan(achieved), -np.inf, achieved)
        return achieved, scores | {"return": self._at_the_start(achieved)}

    def _at_the_start(self, values: Floats) -> float:
        """Not a dot product, whose last digits depend on the number of threads."""
        start = self._model.start
        return float((start * np.where(start > 0, values, 0)).sum())


class NewsvendorScorer(Scorer):
    def __init__(self, env: NewsvendorEnv, criterion: Criterion, limit: int) -> None:
        self._criterion, self._limit, self._first_level = criterion, limit, env.first_level
        self._grid = GridReference(env.model, env.demand.sources[0])
        self._tolerance = -1e-8 * env.model.reward_range[0]
        self._optimal = criterion.optimise(self._grid, self._tolerance).values

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        grid, rows = self._grid, self._grid.levels[:, None]
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of unmet levels
            orders, estimate = agent.actions_at(rows)[:, 0], agent.values_at(rows)
        policy = np.clip(np.rint(orders / grid.step), 0, len(rows) - 1).astype(np.int64)
        achieved = self._criterion.evaluate(grid, policy, self._tolerance, self._optimal).values
        total = total_reward(grid, policy, self._limit, self._tolerance)
        return errors(estimate, achieved, self._optimal) | {
            "return": float(np.interp(self._first_level, grid.levels, achieved)),
            "mean_reward": float(np.interp(self._first_level, grid.levels, total)),
        }


class GameScorer(ExactScorer):
    """Returns are against the env's opponent.

    Exploitability is relative to ‖v*‖∞, where v* is the game's value. A game agent's errors are
    against that v*, and other agents' against the best response to the env's opponent.
    """

    def __init__(self, game: Game, exact: ExactEvaluator) -> None:
        super().__init__(exact)
        self._game, self._value = game, game.equilibrium(exact.criterion).values

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        strategy = strategy_of(self._game, agent, self._criterion)
        worst = guaranteed(self._game.joint.expectation(), strategy, self._criterion)
        exploitability = {"exploitability": relative_error(worst, self._value)}
        if not isinstance(agent, GameAgent):
            return super().score(agent) | exploitability
        # With both strategies fixed, what is left is a loss for a player who has one action.
        returns = {
            "return": self._at_the_start(guaranteed(self._problem, strategy, self._criterion))
        }
        if not self._criterion.horizon:
            loss, only = Response(self._problem, 2, strategy), np.zeros(len(worst), np.int64)
            returns["mean_reward"] = -self._at_the_start(
                total_reward(loss, only, self._limit, 1e-10)
            )
        return exploitability | errors(agent.values, worst, self._value) | returns
