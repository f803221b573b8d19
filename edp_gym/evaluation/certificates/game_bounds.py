"""Bounds on a game's value: what each strategy guarantees against a best response."""

import dataclasses

import numpy as np

from edp_gym.aliases import Bools, Floats
from edp_gym.bellman.criteria.criterion import Criterion, Solution
from edp_gym.bellman.operators.matrix import MatrixExpectation
from edp_gym.bellman.operators.responses import Players, uniform
from edp_gym.evaluation.certificates.assumptions import Assumptions
from edp_gym.evaluation.certificates.certificate import GameCertificate
from edp_gym.evaluation.certificates.error_bounds import (
    Side,
    error_bound_for,
    rounding_of,
    targets_of,
)
from edp_gym.evaluation.certificates.optimistic_operator import Backup, OptimisticOperator
from edp_gym.evaluation.certificates.samples import SampleStore
from edp_gym.models.game_model import GameModel
from edp_gym.progress import counting_steps
from edp_gym.runtime.rng.distributions import tail_assumptions

Strategies = tuple[Floats, Floats]
_ENDLESS = "play that never ends is worth the rewards so far"


def exact_certificate(
    game: GameModel, criterion: Criterion, guarantees: tuple[Floats, Floats]
) -> GameCertificate:
    joint = game.joint
    lower, upper = (np.where(np.isnan(side), 0, side) for side in guarantees)
    # Tails are followed until they no longer move the tenth digit.
    error = 1e-10 * bool(joint.truncation) * np.abs(np.nan_to_num(upper, posinf=0)).max()
    lower, upper = lower - error, upper + error
    assumptions = joint.assumptions + tail_assumptions(joint.truncation)
    rewards = joint.reward_range or (-np.inf, np.inf)
    return _certificate(
        game, criterion, GameCertificate(lower, upper, 0.0, 0, rewards, assumptions)
    )


def _certificate(game: GameModel, criterion: Criterion, bare: GameCertificate) -> GameCertificate:
    return dataclasses.replace(
        bare,
        assumptions=bare.assumptions + (_ENDLESS,) * criterion.needs_termination,
        at_start=game.joint.at_start(bare.lower, bare.upper),
        score_name=criterion.score_name,
    )


class _AgainstStrategy:
    """The optimistic operator of the player who responds to `player`'s strategy.

    An upper confidence bound for each joint action, averaged under the strategy, is one for each
    response.
    """

    def __init__(
        self, joint: OptimisticOperator, players: Players, player: int, strategy: Floats
    ) -> None:
        self._joint, self._players, self._player, self._strategy = joint, players, player, strategy
        self.limits, self.sign, self.in_use = joint.limits, joint.sign, joint.in_use
        self.allowed = players.feasible(1 - player, joint.allowed)

    def __call__(self, values: Floats) -> Backup:
        self._last = backup = self._joint(values)
        ucbs, means = (self._players.averaged(self._player, self._strategy, q) for q in backup[1:3])
        return backup._replace(ucbs=ucbs, means=means)

    def wholly(self, joint_pairs: Bools) -> Bools:
        """The responses that lead only to these joint actions."""
        others = np.where(self._joint.allowed, 1.0 * ~joint_pairs, -np.inf)
        return np.asarray(self._players.averaged(self._player, self._strategy, others) == 0)

    def linearisation(self, at: Backup, targets: Floats, trusted: Bools) -> MatrixExpectation:
        """`at` is the last backup."""
        states, actions = np.nonzero(self._joint.allowed)
        joint_trusted = np.zeros_like(self._joint.allowed)
        joint_trusted[states, actions] = trusted[
            states, self._players.split(states, actions)[1 - self._player]
        ]
        joint = self._joint.linearisation(
            self._last, targets_of(self._last) + 100 * rounding_of(at), joint_trusted
        )
        return self._players.against(self._player, self._strategy, joint)


def sampled_certificate(
    game: GameModel,
    strategies: Strategies,
    values: Floats,
    assumptions: Assumptions,
    criterion: Criterion,
    delta: float,
    budget: float,
    rng: np.random.Generator,
) -> GameCertificate:
    """From fresh samples, as docs/proofs.md bounds an MDP's optimum. `values` only narrow it.

    In a state that only these samples meet, a strategy is made uniform, in place.
    """
    joint, reference = game.joint, np.nan_to_num(values)
    (store := SampleStore(joint, criterion.gamma)).fix(reference)
    counts = np.zeros(joint.feasible.shape, np.int64)
    with counting_steps("Bounding the strategies"):
        while True:
            players, supports = game.players, []
            for player, strategy in enumerate(strategies):
                feasible = players.feasible(player, joint.feasible)
                unfit = ((strategy > 0) & ~feasible).any(axis=-1, keepdims=True)
                strategy[:] = np.where(unfit, uniform(feasible), strategy)
                ever = strategy.sum(axis=0) if strategy.ndim == 3 else strategy
                supports.append(players.support(player, ever, joint.feasible))
            if not (new := (supports[0] | supports[1]) & (counts == 0)).any():
                break
            counts[new] = counts.max() or max(int(budget / new.sum()), 1)
            store.draw((counts * new).ravel(), rng)
    assumptions.update(store.pool)
    criterion, used = criterion.on(joint), joint.feasible.any(axis=1)
    bound, sides = error_bound_for(criterion), []
    for player, (strategy, support) in enumerate(zip(strategies, supports, strict=True)):
        sign = 2 * player - 1
        # A union bound over both sides, the states, the stages and the actions that are mixed.
        odds = 2 * used.sum() * criterion.stages * (strategy > 0).sum(axis=-1).max() / delta
        optimistic = OptimisticOperator(store, sign, support, assumptions.limits(sign), odds)
        if criterion.horizon:
            scores = np.zeros(joint.n_states)
            for stage in np.broadcast_to(strategy, (criterion.horizon, *strategy.shape[-2:]))[::-1]:
                backup = _AgainstStrategy(optimistic, players, player, stage)(scores)
                scores = backup.best + rounding_of(backup)
        else:
            against = _AgainstStrategy(optimistic, players, player, strategy)
            samples = players.against(player, strategy, store.pool.expectation())
            estimate = Solution(sign * reference, against.allowed.argmax(axis=1), 0.0)
            trusted = against.wholly(assumptions.trusted)
            scores = bound.bound(Side(against, estimate, samples, None, trusted)).scores  # type: ignore[arg-type]
        scores = np.minimum(scores, bound.trivial(optimistic.limits, sign))
        scores = np.where(assumptions.sees_one_reward, np.inf, scores)
        sides.append(np.where(used & ~np.isnan(values), sign * scores, 0))
    (lower, upper), (low, high, _) = sides, assumptions.current
    claims = delta, int(counts.sum()), (low, high), assumptions.statements
    return _certificate(game, criterion, GameCertificate(lower, upper, *claims))
