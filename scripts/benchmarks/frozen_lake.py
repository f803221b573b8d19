"""Time to a policy within 1% of optimal at the start of FrozenLake8x8, by reset and step.

PooledEVI may reset to any state, and SB3 may not.
"""

import functools
import statistics

import gymnasium as gym

import edp_gym
from edp_gym.agents import DQN, PPO, PolicyIteration, PooledEVI, QLearning
from timing import cold, sooner, time_to_quality

GAMMA, SEEDS, CAP = 0.99, 5, 60
TABLE = edp_gym.as_model(gym.make("FrozenLake8x8-v1"))
BUDGET = 3_000_000  # which outlasts the cap, and has DQN explore for 150,000 steps


def make():
    return gym.make("FrozenLake8x8-v1")


def sampled():
    """The hook, the checks and the search for states are all on the clock."""
    env = edp_gym.ResetToState(make(), lambda lake, state: setattr(lake, "s", state))
    return edp_gym.as_model(env, use_table=False)


def ppo(**settings):
    batches = {"n_envs": 16, "n_steps": 256, "batch_size": 512, "n_epochs": 4}
    return functools.partial(PPO, make(), **batches, **settings)


def dqn(**settings):
    schedule = {"train_freq": 4, "target_update_interval": 2000, "exploration_fraction": 0.05}
    return functools.partial(DQN, make(), n_envs=16, batch_size=128, **schedule, **settings)


OURS = {
    "PooledEVI": lambda **run: PooledEVI(sampled(), n=5, noise="stratified", **run),
    "Q-learning, compiled on the table": functools.partial(QLearning, make()),
}
SEARCH = {
    "PPO at 0.001": ppo(learning_rate=1e-3, gae_lambda=0.9, ent_coef=0.003),
    "PPO at 0.003": ppo(learning_rate=3e-3, gae_lambda=0.7, ent_coef=0.003),
    "DQN at 0.0003": dqn(learning_rate=3e-4),
    "DQN at 0.001": dqn(learning_rate=1e-3),
}


def main():
    best = PolicyIteration(TABLE, gamma=GAMMA).learn().values[0]

    def share(agent):
        return edp_gym.policy_values(TABLE, agent, gamma=GAMMA)[0] / best

    def lap(name, build, seed):
        agent = functools.partial(build, gamma=GAMMA, seed=seed)
        return time_to_quality(name, agent, share, 0.99, CAP, BUDGET)

    medians = {}
    for name, build in OURS.items():
        cold(name, lambda build=build: build(gamma=GAMMA).learn(100_000))
        medians[name] = statistics.median(lap(name, build, seed) for seed in range(SEEDS))
    print(f"Medians: {medians}")
    theirs = min(lap(name, build, 0) for name, build in SEARCH.items())
    sooner("the best of SB3's runs", theirs, medians["PooledEVI"], at_least=100)


if __name__ == "__main__":
    main()
