"""The machine as a step function, which is compiled and can also be solved exactly."""

from scipy.stats import bernoulli

from edp_gym import Simulator
from edp_gym.agents import EVI, PolicyIteration

BROKEN, REPAIR = 7, 1


def step(level, action, w):
    if action == REPAIR:
        return 0, -15.0, False
    return min(level + int(w[0]), BROKEN), 10 * (1 - level / BROKEN), False


machine = Simulator(step, 8, 2, noise=bernoulli(0.3), reward_range=(-15, 10), start=0)

if __name__ == "__main__":
    for agent in (PolicyIteration(machine, gamma=0.9), EVI(machine, gamma=0.9, n=1000, seed=0)):
        print(agent.learn().policy, f"{agent.value(0):.1f}")
