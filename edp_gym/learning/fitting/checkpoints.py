"""Which policy acts, when to stop, and how those policies are saved."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from edp_gym.aliases import Floats, Space
from edp_gym.learning.fitting.actor import Actor
from edp_gym.learning.fitting.improvement import FinitePolicy
from edp_gym.learning.fitting.network import Network
from edp_gym.learning.fitting.policy import PolicyNetwork
from edp_gym.learning.fitting.stochastic_policy import StochasticPolicy
from edp_gym.learning.fitting.walkers import Paths, Walkers
from edp_gym.models.simulation.branching import Branching
from edp_gym.models.simulation.simulator import States
from edp_gym.models.spaces.numbering import Numbering, Selection

Mode = Callable[[Branching, States], Floats]
FIRST_CHECKPOINT, MOST_SAMPLES = 64_000, 1_100_000
_PATHS, _STEPS = 16, 500
# One path that runs away loses about a standard error. That counts if it is this share of a score.
_RUNAWAY = 0.05
_AVERAGED = 0.07  # the latest update's weight. Less removes more noise, and lags further behind
# Learning has levelled off if a doubling of the samples changed the score by less than a share of
# it, with a standard error to spare. At `_EARLIEST_STOP` that is the first share where luck
# explains little, since such learning pauses and goes on, and the second where it explains all. Two
# doublings later it is the third.
_EARLIEST_STOP, _SHARES = 128_000, (5e-4, 0.025, 0.09)


@dataclasses.dataclass
class Checkpoints:
    """Every policy is scored on the noise of one `seed`.

    Attributes:
        due: the states at which the next checkpoint is taken.
        average: a moving average of the policy's parameters.
        best, scores: the best of those so far, or None for a rule, and its score on each path.
        is_behind: whether the last checkpoint failed to replace that.
        improvement: on a model, how much more the best earns than the first policy did.
        cold_samples: after a warm start, the samples of the training that began from nothing.
    """

    seed: int
    due: int
    average: Any
    best: Any = None
    scores: Floats | None = None
    is_behind: bool = False
    improvement: float = 0.0
    cold_samples: int = 0

    @property
    def acting(self) -> Any:
        return self.best if self.best and self.is_behind else self.average

    def average_in(self, policy: Any, updates: int) -> None:
        self.average.move_towards(policy, max(_AVERAGED, 4 / (4 + updates)))

    def take_on_model(
        self, advantages: Callable[[Mode], Floats], rule: Mode | None, score: float, share: float
    ) -> tuple[bool, float]:
        """As `take_on_env`, from each policy's advantages by path. The old best's mean is second.

        Learning is level if the change is under a `share` of the `score`, or of three times the
        `improvement`. A reward that no action changes would otherwise hide what is left to gain.
        """
        gains = advantages(self.average.mode) - (held := advantages(rule or self.best.mode))
        gain, error = float(gains.mean()), float(gains.std() / np.sqrt(len(gains)))
        tolerated = min(2 * error, _RUNAWAY * abs(score) + error / 2)
        self.is_behind = gain <= 2 * error if rule else gain < -tolerated
        if not self.is_behind:
            self.best, self.improvement = self.average.without_optimisers(), self.improvement + gain
        is_level = abs(gain) + error < share * min(abs(score), 3 * self.improvement)
        return is_level and not self.is_behind, float(held.mean())

    def take_on_env(self, branching: Branching, rule: Mode | None, luck: float) -> tuple[bool, int]:
        """Whether learning has levelled off, and the samples that were drawn.

        The average replaces the best unless it is clearly worse, but a `rule` only if it is clearly
        better.
        """
        samples = 0

        def play(policy: Mode) -> Floats:
            nonlocal samples
            paths = _follow(branching, policy, np.random.default_rng(self.seed))
            samples += len(paths.rows)
            return _scores(branching, paths)

        if rule and self.scores is None:
            self.scores = play(rule)
        scores, is_level = play(self.average.mode), False
        if self.scores is not None:
            gain, error = (scores - self.scores).mean(), (scores - self.scores).std() / _PATHS**0.5
            least = self._least_share(luck) * abs(scores.mean())
            is_level = self.due >= _EARLIEST_STOP and abs(gain) + error <= least
            self.is_behind = bool(gain <= 2 * error if rule else gain < -2 * error)
        if not self.is_behind:
            self.best, self.scores = self.average.without_optimisers(), scores
        if is_level:  # one that earns just what an untrained one does has yet to find a reward
            untrained = self.average.without_optimisers()
            untrained.network.parameters.fill(0)
            is_level = not np.array_equal(scores, play(untrained.mode))
        return bool(is_level), samples

    def _least_share(self, luck: float) -> float:
        first, doublings = (
            np.interp(luck, [0.5, 1], _SHARES[:2]),
            np.log2(self.due / _EARLIEST_STOP),
        )
        return float(first * (_SHARES[2] / first) ** (doublings / 2))


def _follow(branching: Branching, policy: Mode, rng: np.random.Generator) -> Paths:
    count = min(_PATHS, branching.simulator.batch_size)
    steps = branching.criterion.horizon or int(np.clip(branching.steps, _STEPS // 4, _STEPS))
    with branching.simulator.running():
        rounds = [
            Walkers.starting(branching, count, rng).follow(branching, policy, steps, rng)
            for _ in range(_PATHS // count)
        ]
    return Paths.side_by_side(rounds)


def _scores(branching: Branching, paths: Paths) -> Floats:
    """By path: the mean reward, or the mean return of the episodes that ended, or of the first."""
    rewards, ends = paths.rewards.reshape(paths.discounts.shape), paths.restarted
    if branching.criterion.has_gain:
        return np.asarray(rewards[len(rewards) // 10 :].mean(axis=0))
    returns = paths.summed(paths.rewards, 1).reshape(rewards.shape)
    firsts = np.vstack([np.ones_like(ends[:1]), ends[:-1]])
    counted = firsts & (np.cumsum(ends[::-1], axis=0)[::-1] > 0)
    counted[0] = True
    return np.asarray((returns * counted).sum(axis=0) / counted.sum(axis=0))


_POLICIES = "average", "best"


def to_saved(part: Any) -> Any:
    """A dataclass's fields, without those that are rebuilt from the spaces."""
    if isinstance(part, Checkpoints):
        return vars(part) | {name: to_saved(getattr(part, name)) for name in _POLICIES}
    if isinstance(part, FinitePolicy):
        places = getattr(part.actions, "places", None)
        return {"network": dataclasses.asdict(part.network), "places": places}
    fields = part and dataclasses.asdict(part)
    return fields and {name: value for name, value in fields.items() if name != "space"}


def policy_from(saved: dict[str, Any], action_space: Space) -> Any:
    if "heads" in saved:
        fields: Any = saved | {"network": Network(**saved["network"])}
        return StochasticPolicy(**fields)
    if "probes" not in saved:
        every, places = Numbering(action_space), saved.get("places")
        actions = every if places is None else Selection(every, places)
        return FinitePolicy(PolicyNetwork.from_saved(saved["network"]), actions)
    gate = saved["gate"] and PolicyNetwork.from_saved(saved["gate"])
    networks: dict[str, Any] = {"network": Network(**saved["network"]), "gate": gate}
    return Actor(**saved | networks)


def checkpoints_from(saved: dict[str, Any], action_space: Space) -> Checkpoints:
    policies = {name: saved[name] and policy_from(saved[name], action_space) for name in _POLICIES}
    return Checkpoints(**saved | policies)


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Before format 7, an agent on a model had only its walkers and its best policy."""
    if "walkers" not in state:
        return state
    states, acting = state["samples"] // 20, state["best"] or state["policy"]
    rollouts = {"walkers": state["walkers"], "states": states, "updates": 4 * state["iterations"]}
    policies = {name: copy.deepcopy(acting) for name in _POLICIES}
    checkpoints = {"seed": 0, "due": 2 * states + 1, **policies}
    return state | {"rollouts": rollouts, "checkpoints": checkpoints}
