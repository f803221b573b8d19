"""Time and peak memory of EVI on perishable inventory with lead times of 1 and 2."""

import gymnasium as gym
import numpy as np

import edp_gym
from edp_gym.agents import EVI, ModifiedPolicyIteration
from timing import peak_gigabytes, seconds, verdict


def main(lead_time):
    env = gym.make("edp/PerishableInventory-v0", life=5, lead_time=lead_time, issue="fifo")
    agent = EVI(env, gamma=0.99, n=100, noise="stratified", seed=0)
    took = seconds(lambda: agent.learn(iterations=10))
    print(f"{len(agent.values):,} states: 10 sweeps of 100 stratified draws in {took:.2f} s")
    verdict("peak memory of EVI", peak_gigabytes(), at_most=1, unit=" GB")
    solver = ModifiedPolicyIteration(env, gamma=0.99, tolerance=1e-3)
    print(f"  exact solution to 0.001: {seconds(solver.learn):.1f} s")
    achieved = edp_gym.policy_values(env, agent.policy, gamma=0.99, tolerance=1e-3)
    shortfall = np.abs(achieved / solver.values - 1).max()
    verdict("EVI's policy in its worst state", 100 * shortfall, at_most=0.1, unit="% short")
    verdict("peak memory of all this", peak_gigabytes(), at_most=1, unit=" GB")


if __name__ == "__main__":
    main(lead_time=1)
    main(lead_time=2)
