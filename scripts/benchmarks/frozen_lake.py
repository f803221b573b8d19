"""Time to a policy within 1% of optimal at the start of FrozenLake8x8, by reset and step only."""

import functools
import statistics

import gymnasium as gym

import edp_gym
from edp_gym.agents import DQN, PPO, PolicyIteration, PooledEVI, QLearning
from timing import cold, time_to_quality, verdict

GAMMA, SEEDS, CAP = 0.99, 5, 120
TABLE = edp_gym.as_model(gym.make("FrozenLake8x8-v1"))
BUDGETS = {"dqn": 3_000_000}  # which outlasts the cap, and has DQN explore for 30,000 steps


def make():
    return gym.make("FrozenLake8x8-v1")


def sampled():
    """The hook, the checks and the search for states are all on the clock."""
    env = edp_gym.ResetToState(make(), lambda lake, state: setattr(lake, "s", state))
    return edp_gym.as_model(env, use_table=False)


# SB3's settings are those of scripts/studies/frozen-lake.toml.
CONTESTANTS = {
    "pooled-evi": lambda **run: PooledEVI(sampled(), n=5, noise="stratified", **run),
    "q-learning, compiled on the table": lambda **run: QLearning(make(), **run),
    "dqn": lambda **run: DQN(make(), learning_rate=3e-4, exploration_fraction=0.01, **run),
    "ppo": lambda **run: PPO(
        make(), n_steps=1024, batch_size=256, learning_rate=1e-3, gae_lambda=0.6, **run
    ),
}


def main():
    cold("pooled-evi", lambda: CONTESTANTS["pooled-evi"](gamma=GAMMA).learn(iterations=1))
    best, took = PolicyIteration(TABLE, gamma=GAMMA).learn().values[0], {}

    def shortfall(agent):
        return 1 - edp_gym.policy_values(TABLE, agent.policy, gamma=GAMMA)[0] / best

    for name, build in CONTESTANTS.items():
        build(gamma=GAMMA).learn(100)
        laps = []
        for seed in range(SEEDS):
            agent = functools.partial(build, gamma=GAMMA, seed=seed)
            laps.append(time_to_quality(name, agent, shortfall, 0.01, CAP, BUDGETS.get(name, 1e15)))
            if sum(lap >= CAP for lap in laps) > SEEDS // 2:  # the median is the cap
                break
        took[name] = min(statistics.median_high(laps), CAP)
        print(f"{name}: a median of {took[name]:.3g} s, with a cap of {CAP} s")
    ratio = min(took["dqn"], took["ppo"]) / took["pooled-evi"]
    verdict("sooner than the faster of DQN and PPO", ratio, at_least=100)


if __name__ == "__main__":
    main()
