"""v* to 10⁻⁶ at γ = 0.99 on Gymnasium's own tables, against bettermdptools and pymdptoolbox."""

import functools

import gymnasium as gym
import numpy as np
from bettermdptools.algorithms.planner import Planner
from mdptoolbox import mdp

from edp_gym import TabularMDP, as_model
from edp_gym.agents import ModifiedPolicyIteration
from timing import cold, fastest, race, seconds, show, verdict

GAMMA, TOLERANCE = 0.99, 1e-6
WARM_UP_SECONDS = 15  # small kernels are compiled only once interpreting them has cost as much


def as_arrays(table):
    """pymdptoolbox's layout, with one more state for the end of an episode."""
    end, n_actions = len(table), len(table[0])
    transitions, rewards = np.zeros((n_actions, end + 1, end + 1)), np.zeros((end + 1, n_actions))
    transitions[:, end, end] = 1
    for state, action in np.ndindex(end, n_actions):
        for probability, following, reward, done in table[state][action]:
            transitions[action, state, end if done else following] += probability
            rewards[state, action] += probability * reward
    return transitions, rewards


def compare(name):
    print(name)
    env = gym.make(name)
    arrays, model = as_arrays(env.unwrapped.P), as_model(env)

    def ours(problem):
        return ModifiedPolicyIteration(problem, gamma=GAMMA, tolerance=TOLERANCE).learn().values

    def planner(method, theta):
        return method(Planner(env.unwrapped.P), GAMMA, 5000, theta, np.float64)[0]

    def toolbox(kind, **settings):
        solver = kind(*arrays, GAMMA, **settings)
        solver.run()
        return np.array(solver.V)[:-1]

    def best(methods):
        """The quickest of those that reach the answer."""
        return fastest({k: f for k, f in methods.items() if np.abs(f() - values).max() <= 2e-6})

    values, partial = cold("edp-gym", lambda: ours(env)), functools.partial
    print(
        f"  edp-gym's second call, which need not be compiled: {seconds(lambda: ours(env)):.2g} s"
    )
    spent = 0.0
    while spent < WARM_UP_SECONDS:
        spent += seconds(lambda: (ours(env), ours(TabularMDP.from_mdptoolbox(*arrays))))
    kinds = Planner.value_iteration_vectorized, Planner.policy_iteration
    better = best(
        {
            f"bettermdptools, {kind.__name__}, θ={theta}": partial(planner, kind, theta)
            for kind in kinds
            for theta in (3e-8, 1e-8)
        }
    )
    classic = best(
        {
            "pymdptoolbox, value iteration": partial(toolbox, mdp.ValueIteration, epsilon=2e-6),
            "pymdptoolbox, policy iteration": partial(toolbox, mdp.PolicyIteration, max_iter=20),
            "pymdptoolbox, modified": partial(toolbox, mdp.PolicyIterationModified, epsilon=2e-6),
        }
    )
    own = {
        "edp-gym, from the env": lambda: ours(env),
        "edp-gym, from arrays": lambda: ours(TabularMDP.from_mdptoolbox(*arrays)),
        "edp-gym, from its model": lambda: ours(model),
    }
    show(times := race(own | dict([better, classic]), repeats=21))
    for peer, way in [(better, "from the env"), (classic, "from arrays")]:
        ratio = times[peer[0]] / times[f"edp-gym, {way}"]
        verdict(f"faster than {peer[0].split(',')[0]}, both {way}", ratio, at_least=10)
    ratio = min(times[better[0]], times[classic[0]]) / times["edp-gym, from its model"]
    print(f"  faster than the faster of them, once edp-gym has read the table: {ratio:.3g}×")


if __name__ == "__main__":
    compare("Taxi-v4")
    compare("FrozenLake8x8-v1")
