"""Judges an agent: exactly where the model allows, and otherwise by simulation."""

import contextlib
import math
import warnings
from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from gymnasium.wrappers import TimeLimit

from edp_gym import spaces
from edp_gym.agent import Agent
from edp_gym.aliases import Env, Floats, Ints
from edp_gym.errors import ModelError, ModelWarning, warn
from edp_gym.inventory.env import InventoryEnv, inventory_behind
from edp_gym.inventory.reference import GridReference
from edp_gym.models.conversion import table_model
from edp_gym.models.environments import env_api
from edp_gym.models.environments.wrappers import layers, peel, time_limit
from edp_gym.models.model import horizon
from edp_gym.models.step_model import StepModel
from edp_gym.numbering import Numbering, nearest_feasible
from edp_gym.operators import exact
from edp_gym.policies import policy_table

# Keys: "return" and "mean_reward", and where they apply "value_error", "policy_error" and
# "exploitability".
Scores: TypeAlias = dict[str, float]


class Judge(ABC):
    """Scores depend on the agent alone: every simulation here has a fixed seed."""

    @abstractmethod
    def score(self, agent: Agent, thorough: bool = False) -> Scores: ...


def judge_for(env: Env, gamma: float) -> Judge:
    """`env` must be the judge's own, and not the one being trained on."""
    if model := table_model(env):
        return ModelJudge(model, gamma, time_limit(env))
    if inventory := inventory_behind(env):
        return InventoryJudge(inventory, gamma, time_limit(env))
    return EpisodeJudge(env, gamma)


def relative_error(estimate: Floats, optimal: Floats) -> float:
    return float(np.abs(estimate - optimal).max() / (np.abs(optimal).max() or 1))


def errors(estimate: Floats, achieved: Floats, optimal: Floats) -> Scores:
    scores = {"policy_error": relative_error(achieved, optimal)}
    if np.isfinite(estimate).all():
        scores["value_error"] = relative_error(estimate, optimal)
    return scores


class ModelJudge(Judge):
    def __init__(self, model: StepModel, gamma: float, limit: int) -> None:
        self._model, self._gamma, self._limit = model, gamma, limit
        self._optimal: Floats | None = None
        self._last: tuple[Ints, Floats | None, Scores] | None = None
        # Exact sweeps of a large step function that runs in Python would outlast the training.
        work = model.n_pairs * model.law.support_size
        if hasattr(model, "outcomes") or model.compiled or (work < 1e6 and model.n_states < 1000):
            with contextlib.suppress(ModelError):
                self._problem = model.expectation()
                self._optimal, _ = exact.optimise(self._problem, gamma)

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        policy = policy_table(self._model, agent)
        if self._last is None or not np.array_equal(policy, self._last[0]):
            self._last = policy, *self._score_policy(policy)
        _, achieved, scores = self._last
        if self._optimal is None or achieved is None:
            return scores
        estimate = agent._value(self._model.states.rows(self._model.states_in_use()))
        return scores | errors(estimate, achieved, self._optimal)

    def _score_policy(self, policy: Ints) -> tuple[Floats | None, Scores]:
        scores = {"mean_reward": self._simulate(policy, self._limit, 1.0)}
        if self._optimal is None:
            return None, scores | {
                "return": self._simulate(policy, horizon(self._gamma), self._gamma)
            }
        achieved = exact.evaluate(self._problem, policy, self._gamma, guess=self._optimal)
        return achieved, scores | {"return": float(self._model.start @ achieved)}

    def _simulate(self, policy: Ints, steps: int, gamma: float) -> float:
        model, rng = self._model, np.random.default_rng(0)
        episodes = min(1000, max(5, (200_000 if model.compiled else 2000) // steps))
        starts = rng.choice(model.n_states, episodes, p=model.start)
        return float(model.rollouts(policy, starts, 1, steps, gamma, rng).returns.mean())


class InventoryJudge(Judge):
    def __init__(self, env: InventoryEnv, gamma: float, limit: int) -> None:
        self._gamma, self._limit, self._first_level = gamma, limit, env.first_level
        self._grid = GridReference(env.model, env.demand.sources[0])
        self._tolerance = -1e-8 * env.model.reward_range[0]
        self._optimal, _ = exact.optimise(self._grid, gamma, self._tolerance)

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        grid, rows = self._grid, self._grid.levels[:, None]
        orders = agent._act(rows, deterministic=True)[:, 0]
        policy = np.clip(np.rint(orders / grid.step), 0, len(rows) - 1).astype(np.int64)
        achieved = exact.evaluate(grid, policy, self._gamma, self._tolerance, self._optimal)
        chain, total = grid.chain(policy), np.zeros(len(rows))
        for done in range(1, self._limit + 1):
            before, total = total, chain.backup(total, 1.0)
            if np.ptp(total - before) <= self._tolerance:  # each later step adds the same
                total += (self._limit - done) * (total - before)
                break
        return errors(agent._value(rows), achieved, self._optimal) | {
            "return": float(np.interp(self._first_level, grid.levels, achieved)),
            "mean_reward": float(np.interp(self._first_level, grid.levels, total)),
        }


class EpisodeJudge(Judge):
    """Plays whole episodes for about 5,000 steps, or 20,000 when thorough.

    `mean_reward` stops at the time limit. `return` goes on past it, until γᵗ ≤ 0.001.
    """

    def __init__(self, env: Env, gamma: float) -> None:
        self._gamma, self._limit, self._env = gamma, time_limit(env), peel(env)
        for layer in layers(self._env):
            if isinstance(layer, TimeLimit):
                layer._max_episode_steps = 2**62
        finite = spaces.is_discrete(env.action_space)
        self._actions = Numbering(env.action_space) if finite else None
        self._masks = env_api.Masks(env, self._actions) if self._actions else None
        self._key = spaces.key_function(env.observation_space)
        self._remember = spaces.is_discrete(env.observation_space)

    def score(self, agent: Agent, thorough: bool = False) -> Scores:
        choices: dict[Any, Any] = {}
        episodes: list[tuple[float, float, int, bool]] = []
        steps, enough = 0, 20_000 if thorough else 5000
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # of unmet states
            while len(episodes) < 5 or (steps < enough and len(episodes) < enough // 5):
                episodes.append(self._episode(agent, len(episodes), choices))
                steps += episodes[-1][2]
        discounted, undiscounted, _, cut = np.mean(episodes, axis=0)
        if cut:
            warn(
                "eval/return leaves out what follows the env's own time limit. Implement the "
                "hook, or move the limit into gymnasium.wrappers.TimeLimit."
            )
        return {"return": float(discounted), "mean_reward": float(undiscounted)}

    def _episode(
        self, agent: Agent, seed: int, choices: dict[Any, Any]
    ) -> tuple[float, float, int, bool]:
        observation, info = env_api.reset(self._env, seed=2**31 + seed)
        discounted, undiscounted, limit, t = 0.0, 0.0, self._limit, 0
        reach = horizon(self._gamma)
        while t < max(limit, reach):
            action = self._choose(agent, observation, info, choices)
            observation, reward, terminated, truncated, info = env_api.step(self._env, action)
            discounted += self._gamma**t * reward
            undiscounted += reward if t < limit else 0
            t += 1
            if terminated:
                break
            if truncated:
                limit = min(limit, t)
                if t < reach and (info := self._go_on_from(observation)) is None:  # type: ignore[assignment]
                    return discounted, undiscounted, t, True
        return discounted, undiscounted, t, False

    def _go_on_from(self, observation: Any) -> dict[str, Any] | None:
        """Start a new episode where the truncated one stopped, if the env has the hook."""
        wanted = self._key(observation)
        with contextlib.suppress(Exception):
            restored, info = self._env.reset(options={"state": observation})
            if self._key(restored) == wanted:
                return info
        return None

    def _choose(
        self, agent: Agent, observation: Any, info: dict[str, Any], choices: dict[Any, Any]
    ) -> Any:
        key = self._key(observation) if self._remember else math.nan
        if not self._remember or key not in choices:
            choices[key] = agent.predict(observation, deterministic=True)[0]
        if not self._actions or not self._masks:
            return choices[key]
        index, mask = self._actions.index(choices[key]), self._masks.read(info)
        return self._actions.point(index if mask is None else int(nearest_feasible(mask, index)))
