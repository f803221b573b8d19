"""The matrix games of one mixed sweep, against linprog and QuantEcon's compiled minmax."""

import gymnasium as gym
import numba
import numpy as np
from quantecon.optimize import minmax
from scipy.optimize import linprog

import edp_gym  # noqa: F401 (registers the envs)
from edp_gym.agents import MinimaxEVI
from edp_gym.bellman.operators.matrix_games import solve_games
from timing import cold, race, show, verdict


def by_linprog(payoffs):
    _, m, n = payoffs.shape
    objective, total = np.append(np.zeros(m), -1), [np.append(np.ones(m), 0)]
    bounds = [(0, None)] * m + [(None, None)]
    return [
        -linprog(objective, np.c_[-game.T, np.ones(n)], np.zeros(n), total, [1], bounds).fun
        for game in payoffs
    ]


@numba.njit(parallel=True)
def by_quantecon(payoffs):
    values = np.empty(len(payoffs))
    for k in numba.prange(len(payoffs)):
        values[k] = minmax(payoffs[k])[0]
    return values


def compare(title, env):
    print(f"{title}: a sweep, with the same backup")
    agent = MinimaxEVI(env, gamma=0.9, n=10, seed=0)
    cold("edp-gym", lambda: agent.learn(iterations=1)).learn(iterations=29)
    game, noise = agent.game, agent.model.draw_noise(10, agent.rng)

    def payoffs():
        return agent.model.action_values(agent.values, noise, 0.9).reshape(game.shape)

    contestants = {
        "edp-gym": lambda: solve_games(payoffs()).values,
        "QuantEcon": lambda: by_quantecon(payoffs()),
    }
    np.testing.assert_allclose(by_linprog(payoffs()), contestants["edp-gym"](), atol=1e-6)
    wrong = np.abs(cold("QuantEcon", contestants["QuantEcon"]) - contestants["edp-gym"]()) > 1e-6
    print(f"  QuantEcon differs in {wrong.sum()} states")
    times = race(contestants, repeats=21, stint=0.15)
    times |= race({"linprog": lambda: by_linprog(payoffs())}, repeats=1)
    show(times)
    verdict("faster than linprog", times["linprog"] / times["edp-gym"], at_least=100)
    verdict("faster than QuantEcon", times["QuantEcon"] / times["edp-gym"], at_least=1)


if __name__ == "__main__":
    compare("Soccer, 760 states, 5×5", gym.make("edp/Soccer-v0"))
    size = {"n_states": 2000, "n_actions": 10, "n_opponent_actions": 10, "branching": 2}
    compare("A random game, 2,000 states, 10×10", gym.make("edp/RandomGame-v0", **size))
