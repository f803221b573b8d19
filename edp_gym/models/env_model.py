"""A model that samples a Gymnasium env through `reset` and `step`."""

from typing import Any

import numpy as np

from edp_gym.aliases import Ints
from edp_gym.errors import ModelError, warn
from edp_gym.models import env_api
from edp_gym.models.hook import Restorer
from edp_gym.models.model import Model, Rollouts, Transitions
from edp_gym.models.noise import Noise
from edp_gym.models.player import ENDED
from edp_gym.operators.expectation import Expectation

# The env is seeded afresh for each block of about this many draws, so that blocks can be
# simulated anywhere and in any order.
_BLOCK = 128


class EnvModel(Model):
    """Puts the env in a state, and steps it. The env draws its own noise, apart for each pair.

    Attributes:
        env: the user's env, which sampling leaves in an arbitrary state.
        why_no_table: what stands in the way of exact methods.
    """

    def __init__(self, restorer: Restorer, start: Any, why_no_table: str) -> None:
        self.restorer, self.player = restorer, restorer.player
        super().__init__(self.player.states, self.player.actions)
        self.env, self.feasible, self.start = self.player.env, self.player.feasible, start
        self.why_no_table = why_no_table
        self.longest_episode: int | None = None
        self._warned = False

    def expectation(self) -> Expectation:
        raise ModelError(
            f"Exact methods need transition probabilities, and {self.why_no_table}. Use an agent "
            "that samples, such as EVI."
        )

    def horizon(self, gamma: float, remainder: float = 1e-3) -> int:
        steps = super().horizon(gamma, remainder)
        return min(steps, 2 * self.longest_episode) if self.longest_episode else steps

    def draw_noise(self, n: int, rng: np.random.Generator, scheme: str = "iid") -> Noise:
        if scheme != "iid" and not self._warned:
            self._warned = True
            warn(
                f"noise={scheme!r} has no effect here: an env draws its own random numbers, so the "
                "draws are independent. To spread them, write the dynamics as a Simulator."
            )
        return Noise(np.empty((n, 0)), np.full(n, 1 / n), n, int(rng.integers(2**63)))

    def transitions(self, states: Ints, actions: Ints, noise: Noise) -> Transitions:
        pairs = list(zip(states.tolist(), actions.tolist(), strict=True))
        rng = np.random.default_rng([noise.seed, *pairs[0]])
        self.restorer.renew(rng, len(pairs) * noise.draws)
        size = max(1, _BLOCK // noise.draws)
        blocks = [pairs[first : first + size] for first in range(0, len(pairs), size)]
        seeds = rng.integers(2**32, size=len(blocks)).tolist()
        following, rewards = self._simulate(list(zip(seeds, blocks, strict=True)), noise.draws)
        shape = len(pairs), noise.draws
        reached = np.array(following).reshape(shape)
        return Transitions(np.maximum(reached, 0), np.reshape(rewards, shape), reached == ENDED)

    def _simulate(
        self, blocks: list[tuple[int, list[tuple[int, int]]]], n: int
    ) -> tuple[list[int], list[float]]:
        """The hot loop. It is `Player.step`, inlined, with masks read for new states alone."""
        following: list[int] = []
        rewards: list[float] = []
        step, index, as_reward = self.player.core.step, self.states.index, env_api.as_reward
        known: set[int] = {ENDED}
        for block_seed, block in blocks:
            self.restorer.seed(block_seed)
            for state, action in block:
                restore, move = self.restorer.to(state), self.actions.point(action)
                shared = type(move) is int
                try:
                    for _ in range(n):
                        restore()
                        observation, reward, terminated, _truncated, info = step(
                            move if shared else self.actions.point(action)
                        )
                        reached = ENDED if terminated else index(observation)
                        if reached not in known:
                            known.add(reached)
                            if not self.feasible[reached].any():
                                self.player.enter(observation, info)
                                self.restorer.keep(state, action)
                        following.append(reached)
                        finite = type(reward) is float and reward - reward == 0
                        rewards.append(reward if finite else as_reward(reward))  # type: ignore[arg-type]
                except ModelError as error:
                    raise self.player.blame(state, action, error) from None
        return following, rewards

    def rollouts(
        self, policy: Ints, states: Ints, repeats: int, steps: int, gamma: float,
        rng: np.random.Generator, scheme: str = "iid",
    ) -> Rollouts:  # fmt: skip
        """Each step starts from a restored state, so no time limit can cut a rollout short."""
        returns, samples, largest = np.zeros(len(states)), 0, 0.0
        paths, owners = np.repeat(states, repeats), np.repeat(np.arange(len(states)), repeats)
        for t in range(steps):
            if not len(paths):
                break
            # A state met since the policy was chosen may not allow the policy's action.
            allowed = self.feasible[paths, policy[paths]]
            actions = np.where(allowed, policy[paths], self.feasible[paths].argmax(axis=1))
            noise = self.draw_noise(1, rng, scheme)
            drawn = self.transitions(paths, actions, noise)
            rewards, going = drawn.rewards[:, 0], ~drawn.terminated[:, 0]
            returns += gamma**t * np.bincount(owners, rewards, len(states)) / repeats
            samples, largest = samples + len(paths), max(largest, float(np.abs(rewards).max()))
            paths, owners = drawn.following[going, 0], owners[going]
        return Rollouts(returns, samples, largest)

    def progress(self) -> dict[str, Any]:
        return self.player.progress() | self.restorer.progress()

    def resume(self, progress: dict[str, Any]) -> None:
        self.player.resume(progress)
        self.restorer.resume(progress)
