"""`solve` and `certify` for a game: exact if its draws can be enumerated, and otherwise sampled."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from edp_gym import deadline, validation
from edp_gym.adapters.from_env.pettingzoo_game import JointEnv, alike_to_the_opponent
from edp_gym.adapters.games import as_game
from edp_gym.adapters.strategies import strategy_of
from edp_gym.adapters.task import Task
from edp_gym.agents import MinimaxEVI, ShapleyIteration
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.choosing import refusal
from edp_gym.bellman.criteria.equilibrium import GAME_CRITERIA
from edp_gym.errors import HiddenStateError, ModelError, TooManyStatesError, naming_states, warn
from edp_gym.evaluation.certificates.assumptions import Assumptions
from edp_gym.evaluation.certificates.certificate import GameCertificate
from edp_gym.evaluation.certificates.game_bounds import exact_certificate, sampled_certificate
from edp_gym.evaluation.monte_carlo import evaluation_stream
from edp_gym.models.game_model import GameModel, too_large_a_game
from edp_gym.models.step_model import StepModel
from edp_gym.solving.methods import POOLING_BUDGETS, Method, Request

_FEWEST_DRAWS, _MOST_DRAWS, _ROUNDS = 10, 10_000, 4  # draws are of each pair
# Under `epsilon`, how much more each attempt draws than the last, and the attempts by default.
_GROWTH, _ATTEMPTS = 4, 4


class ExactGameMethod(Method[ShapleyIteration]):
    name, kind = "shapley", ShapleyIteration
    _learning_share = 1.0

    def _bound(self) -> GameCertificate:
        agent = self.agent
        if agent._guarantees is None:
            both = _strategies(agent)
            agent._guarantees = (
                agent._exact.guarantee(0, both[0]),
                agent._exact.guarantee(1, both[1]),
            )
        _require_perfect_information(agent)
        return exact_certificate(agent.game, self.request.criterion, agent._guarantees)


class PooledGameMethod(Method[MinimaxEVI]):
    name, kind = "minimax-evi", MinimaxEVI
    proof_budget = 0.0
    strategy: Floats | None = None  # the first player's to bound, if not the agent's own

    def _bound(self) -> GameCertificate:
        agent, request, spent = self.agent, self.request, 0
        rng, budget = evaluation_stream(agent.seed), self.proof_budget
        _require_perfect_information(agent)
        for attempt in itertools.count(1):
            first, second = _strategies(agent)
            known = Assumptions(
                agent.model, request.criterion, request.reward_range, request.value_range
            )
            delta = request.delta / (attempt * (attempt + 1) if request.epsilon else 1)
            both = first if self.strategy is None else self.strategy, second
            proof = sampled_certificate(
                agent.game, both, agent.values, known, request.criterion, delta, budget, rng
            )
            spent, budget = spent + proof.samples, _GROWTH * budget
            if not request.epsilon or proof.gap <= request.epsilon:
                break
            most = request.max_samples or (math.inf if attempt < _ATTEMPTS else 0)
            if spent + budget + _GROWTH * agent.samples > most or deadline.has_passed():
                warn(f"The gap is {proof.gap:.3g}, and not yet epsilon. Raise max_samples.")
                break
            agent.n *= _GROWTH
            agent.learn((_GROWTH - 1) * agent.samples)
        agent.converged = bool(request.epsilon and proof.gap <= request.epsilon)
        return dataclasses.replace(proof, delta=request.delta, samples=spent)


def _strategies(agent: Any) -> tuple[Floats, Floats]:
    *_, first, second = agent._times() or (agent.policy, agent.opponent_policy)
    return first, second


def _require_perfect_information(agent: Any) -> None:
    """A `ParallelEnv`'s state is what the first player sees, and the opponent may see less."""
    joint = agent.game.source
    if not isinstance(joint, JointEnv) or joint.take_turns:
        return
    for rows in map(np.array, alike_to_the_opponent(joint)):
        first, second = indices = agent.states.indices(rows)
        if min(indices) >= 0 and np.ptp(agent.opponent_policy[indices], axis=0).max() > 0.05:
            raise HiddenStateError(
                f"The game has hidden information: {joint.players[1]} sees the same in states "
                f"{agent.states.name(first)} and {agent.states.name(second)}, where it should play "
                "otherwise. Minimax methods need both players to see the whole state."
            )


def game_method(env: Any, request: Request) -> ExactGameMethod | PooledGameMethod:
    criterion = request.criterion
    if not isinstance(criterion, GAME_CRITERIA):
        raise refusal("A game", criterion, GAME_CRITERIA, "one of those")
    if request.start_from is not None:
        raise ModelError("start_from is for fitted methods, and not for a game. Leave it out.")
    if request.epsilon is not None:
        validation.positive("epsilon", request.epsilon)
    game = as_game(env, criterion.horizon, enumerates=True)
    joint, count = game.joint, len(game.joint.states_in_use())
    size = f"{count:,} state{'s' * (count != 1)}"
    if isinstance(joint, StepModel) and joint.is_solved_exactly(criterion):
        reason = f"Solving the game exactly, since all transitions of its {size} can be enumerated."
        tolerance = min(filter(None, (request.tolerance, request.epsilon)), default=None)
        settings: dict[str, Any] = {"tolerance": tolerance} if tolerance else {}
        return ExactGameMethod(Task(game), request, reason, topological=True, **settings)
    why, most = getattr(joint, "why_not_exact", ""), request.max_samples
    learning, proving = POOLING_BUDGETS[isinstance(joint, StepModel) and joint.compiled]
    if most and (not request.epsilon or most < learning + proving):
        learning, proving = most / 4, 3 * most / 4
    draws = int(min(learning / joint.n_pairs, _MOST_DRAWS))
    if draws < _FEWEST_DRAWS:
        needed = 4 * _FEWEST_DRAWS * joint.n_pairs
        cause = (
            f"{why}, and to sample each pair of actions in its {size} takes max_samples={needed:,}"
        )
        raise TooManyStatesError(too_large_a_game(cause))
    rounds = _ROUNDS if deadline.seconds_left() < math.inf else 1
    reason = f"Pooling samples (MinimaxEVI), since {why}, but its {size} can each be sampled."
    settings = {"n": draws // rounds, "noise": "stratified", "pooled": True}
    method = PooledGameMethod(Task(game), request, reason, **settings)
    method.iterations, method.proof_budget = rounds, min(proving, 100 * _MOST_DRAWS * joint.n_pairs)
    return method


def certify_strategy(env: Any, policy: Any, request: Request) -> GameCertificate:
    """What the strategy secures, and what an opponent that `solve` finds concedes."""
    method, criterion = game_method(env, request._replace(epsilon=None)), request.criterion
    game: GameModel = method.agent.game
    strategy = strategy_of(game, policy, criterion)
    method.agent.learn(iterations=method.iterations)
    if isinstance(method, PooledGameMethod):
        method.strategy = strategy.copy()
        return method._bound()
    upper = method._bound().upper
    with naming_states(game.states.name):
        lower = game.exact(criterion).guarantee(0, strategy)
    return exact_certificate(game, criterion, (lower, upper))
