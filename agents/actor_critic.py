"""A tabular actor-critic on two time scales, after Konda and Borkar (1999)."""

from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.learning.agent import Budget
from edp_gym.learning.empirical_agent import EmpiricalAgent

# Preferences stay within this of 0, so that every action keeps some probability.
_PREFERENCE_LIMIT = 20.0


class ActorCritic(EmpiricalAgent):
    """Tabular actor-critic: a fast critic evaluates a softmax policy, which slowly improves.

    An iteration draws one transition from each state for the critic, and one from each
    state-action pair for the actor, whose preferences follow the advantages. `policy` is the
    likeliest action. With no budget, `learn` makes 100 times as many iterations as `EVI` would.

    Args:
        critic_exponent: the critic's step in iteration k is 1/(1 + (1 − γ)(k − 1))^this.
        actor_exponent, actor_rate: the actor's is the rate times the same with this larger power.
            The rate is for rewards of about 1.
    """

    _saved = ("preferences",)

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.99,
        seed: int | None = None,
        critic_exponent: float = 0.8,
        actor_exponent: float = 1.0,
        actor_rate: float = 3.0,
    ) -> None:
        critic = validation.number("critic_exponent", critic_exponent, 0.5, 1)
        self._powers = critic, validation.number("actor_exponent", actor_exponent, critic, 1)
        self.actor_rate = validation.positive("actor_rate", actor_rate)
        super().__init__(env, gamma=gamma, seed=seed, n=1)
        self.preferences = np.zeros(self.feasible.shape)

    def _iterate(self) -> None:
        model, values, states = self.model, self.values, self.model.states_in_use()
        clock = 1 + self._criterion.per_step(self.iterations)
        critic_step, actor_step = (clock**-power for power in self._powers)

        # The largest of the preferences plus Gumbel noise is a draw from their softmax.
        scores = self.preferences[states] + self.rng.gumbel(size=(len(states), model.n_actions))
        actions = np.where(self.feasible[states], scores, -np.inf).argmax(axis=1)
        following, rewards, terminated = model.transitions(states, actions, self._draw(len(states)))
        target = rewards + self.gamma * np.where(terminated, 0, values[following])

        q = model.action_values(values, self._draw(model.n_pairs), self.gamma)
        advantages = np.where(q > -np.inf, q - values[:, None], 0)

        self.values[states] += critic_step * (target[:, 0] - values[states])
        self.preferences += self.actor_rate * actor_step * advantages
        # A shift leaves the softmax as it is, and keeps the leader away from the limit.
        preferences = np.where(self.feasible, self.preferences, -np.inf)
        self.policy = preferences.argmax(axis=1)
        leaders = self.preferences[np.arange(len(values)), self.policy, None]
        self.preferences = np.clip(self.preferences - leaders, -_PREFERENCE_LIMIT, 0)

    def _default_budget(self) -> Budget:
        return Budget(iterations=100 * super()._default_budget().iterations)
