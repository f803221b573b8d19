"""Scores an agent during a run: exactly where the model allows, and otherwise by simulation."""

import functools
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from edp_gym.adapters.batch_policy import TablePolicy
from edp_gym.adapters.envs import as_env
from edp_gym.adapters.from_env.env_table import is_toy_text
from edp_gym.adapters.from_env.pettingzoo_game import AgainstRandom
from edp_gym.adapters.from_env.wrappers import strip_wrappers, time_limit
from edp_gym.adapters.games import as_game
from edp_gym.adapters.kinds import native_game, unchanged
from edp_gym.adapters.policies import as_policy
from edp_gym.adapters.strategies import strategy_of
from edp_gym.adapters.tabulating import tabulate
from edp_gym.adapters.task import FEW_STATES, Task
from edp_gym.adapters.to_env.model_env import NewsvendorEnv
from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.criteria.equilibrium import GAME_CRITERIA, ExactGame
from edp_gym.bellman.operators.expectation import total_reward
from edp_gym.bellman.operators.responses import Players
from edp_gym.errors import ModelWarning, naming_states, warn
from edp_gym.evaluation.certificates.certificate import Certificate, StartCertificate
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.evaluation.intervals import mean_and_margin
from edp_gym.evaluation.monte_carlo import MonteCarlo
from edp_gym.learning.agent import Agent
from edp_gym.learning.game_agent import GameAgent
from edp_gym.models.game_model import GameModel
from edp_gym.models.newsvendor import GridReference
from edp_gym.models.simulation.rollouts import play
from edp_gym.models.simulation.simulator import BatchSimulator
from edp_gym.models.spaces.numbering import nearest_feasible
from edp_gym.models.step_model import StepModel
from edp_gym.runtime.rng.global_generators import global_generators_kept

# "return" is the criterion's score, and "mean_reward" the sum of an episode's rewards up to the
# time limit. Where they apply, there are "value_error", "policy_error", "exploitability" and
# the "optimum" of the return. A
# simulated score has the half-width of its 95% interval beside it, as in "return_margin".
Scores: TypeAlias = dict[str, float]


def scoring_stream(agent: Agent) -> np.random.Generator:
    """The same at each point of a run, and apart from its training. Each seed has its own, so
    that intervals over seeds take in the noise of evaluation."""
    return np.random.default_rng([agent.seed, 0xE7A1])


class Scorer(ABC):
    """Scores depend on the agent alone: every simulation here has a fixed seed."""

    note = ""  # why its scores are not exact, where one might expect them to be

    @abstractmethod
    def score(self, agent: Agent, thorough: bool = False) -> Scores: ...


class CertificateScorer(Scorer):
    """For a run that `solve` chose. Its only score is the last, from the certificate."""

    def __init__(self, certify: Callable[[], Certificate | StartCertificate]) -> None:
        self._certify = certify

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        if not thorough:
            return {}
        if isinstance(certificate := self._certify(), StartCertificate):
            return {"return": certificate.score, "return_margin": certificate.margin}
        low, high = certificate.at_start
        middle = {"return": (low + high) / 2, "return_margin": (high - low) / 2}
        return middle if np.isfinite(high - low) else {}


def simulated(name: str, episodes: Floats) -> Scores:
    """The mean of independent episodes, with Student's interval."""
    mean, margin = mean_and_margin(episodes, 0.05)
    size = float(np.abs(episodes).max())
    return {name: _without_noise(mean, size), f"{name}_margin": _without_noise(margin, size)}


def _without_noise(value: float, size: float) -> float:
    """0 for what is left by rounding, in a sum of terms of this `size`."""
    return 0.0 if abs(value) < 1e-12 * size < math.inf else value


def relative_error(estimate: Floats, optimal: Floats) -> float:
    """Absolute where v* is 0 but for rounding, as in a fair game."""
    size = np.abs(optimal).max()
    return float(np.abs(estimate - optimal).max() / (size if size > 1e-13 else 1))


def errors(estimate: Floats, achieved: Floats, optimal: Floats) -> Scores:
    scores = {"policy_error": relative_error(achieved, optimal)}
    if np.isfinite(estimate).all():
        scores["value_error"] = relative_error(estimate, optimal)
    return scores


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
        rewards = self._problem.action_values(np.zeros(self._model.n_states), 1.0)
        self._size = float(np.median(np.abs(rewards[np.isfinite(rewards)])))  # a typical reward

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
        return scores | errors(estimate[sound], achieved[sound], best[sound]) | self._best

    @functools.cached_property
    def _best(self) -> Scores:
        return {"optimum": self._at_the_start(self._optimum.scores)}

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
        actor = TablePolicy(policy, self._model)

        def episodes(count: int) -> tuple[Floats, int]:
            totals, steps = np.zeros(count), 0
            with simulator.running(), global_generators_kept():
                for step in play(simulator, actor, count, self._limit, rng, past_truncation=False):
                    totals[step.paths] += step.reached.rewards
                    steps += len(step.paths)
            return totals, steps

        totals, steps = episodes(5)
        room = min(5 * 2000 // steps, 200)  # for this many in 2,000 steps
        return episodes(room)[0] if room >= 10 else totals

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
        start, size = self._model.start, np.abs(values[np.isfinite(values)]).max(initial=0)
        mean = float((start * np.where(start > 0, values, 0)).sum())
        return _without_noise(mean, max(size, self._size))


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
            "optimum": float(np.interp(self._first_level, grid.levels, self._optimal)),
        }


class GameScorer(ExactScorer):
    """Returns are against the env's opponent.

    Exploitability is relative to ‖v*‖∞, where v* is the game's value. A game agent's errors are
    against that v*, and other agents' against the best response to the env's opponent.
    """

    def __init__(self, game: GameModel, exact: ExactEvaluator) -> None:
        super().__init__(exact)
        self._game, self._exact_game = game, game.exact(exact.criterion)
        with naming_states(game.states.name):
            self._value = np.atleast_2d(self._exact_game.equilibrium().values)[0]

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        criterion = self._criterion
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of unmet states
            strategy = strategy_of(self._game, agent, criterion)
        worst = self._exact_game.guarantee(0, strategy)
        exploitability = {"exploitability": relative_error(worst, self._value)}
        if not isinstance(agent, GameAgent):
            return super().score(agent) | exploitability
        # With both strategies fixed, what is left is a game in which the opponent has one action.
        alone = Players((strategy.shape[-1], 1))
        earned = ExactGame(self._problem, alone, criterion).guarantee(0, strategy)
        returns = {"return": self._at_the_start(earned)}
        if not criterion.horizon:
            chain, only = alone.against(0, strategy, self._problem), np.zeros(len(worst), np.int64)
            returns["mean_reward"] = self._at_the_start(
                total_reward(chain, only, self._limit, 1e-10)
            )
        used, estimate = self._model.states_in_use(), np.zeros(len(worst))
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of unmet states
            estimate[used] = agent.values_at(self._model.states.rows(used))
        return exploitability | errors(estimate, worst, self._value) | returns | self._best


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
        returns = evaluator.play(policy, paths, rng, time_limit=limit)
        if (room := min(int(budget / returns.lengths.mean()), budget // 10)) > 2 * paths:
            returns = evaluator.play(policy, room, rng, time_limit=limit)  # episodes end early
        if returns.cut:
            warn(
                f"{criterion.tag} leaves out what follows the env's own time limit. Implement the "
                "hook, or move the limit into gymnasium.wrappers.TimeLimit."
            )
        elif returns.unterminated:
            warn(
                f"An episode had not ended after {criterion.steps():,} steps, so its total was cut "
                "there. If episodes need not end, use average=True or a horizon."
            )
        scores = simulated("return", returns.scores)
        return scores if criterion.horizon else scores | simulated("mean_reward", returns.totals)


def scorer_for(env: object, criterion: Criterion, remembers: bool = False) -> Scorer:
    """`env`, which may be a `Task`, must not be the instance that is being trained on.

    An agent that `remembers` has no table of actions, so it has to play.
    """
    task = Task.of(env).under(criterion)
    if remembers or task.coupled:
        return SimulatedScorer(task, criterion)
    if criterion.is_discounted and (newsvendor := unchanged(task.env, NewsvendorEnv)):
        return NewsvendorScorer(newsvendor, criterion, time_limit(task.env))
    if isinstance(strip_wrappers(task.env), AgainstRandom):
        if not isinstance((model := as_game(task.env, enumerates=True)).joint, StepModel):
            return SimulatedScorer(task, criterion)
        task = Task(as_env(model, max_episode_steps=time_limit(task.env)))
    if exact := ExactEvaluator.if_affordable(task, criterion, FEW_STATES):
        if (game := native_game(task.env)) and isinstance(criterion, GAME_CRITERIA):
            return GameScorer(game, exact)
        return ExactScorer(exact)
    is_plain_env = task.has_discrete_spaces and not task.problem and not task.table(FEW_STATES)
    if is_plain_env and isinstance(reason := task.quickly_enumerated(), str):
        note = f"Scores are simulated, since the env's draws cannot be enumerated: {reason}"
        return SimulatedScorer(task, criterion, f"{note.rstrip('.')}.")
    return SimulatedScorer(task, criterion)
