"""`simulate` against a Python loop over `as_env` that builds the same table."""

import pandas

from edp_gym import Problem, as_env, simulate, solve
from timing import cold, race, show, verdict


def step(state, order, rng):
    demand = rng.poisson(5)
    left, lost = max(state.stock - demand, 0), max(demand - state.stock, 0)
    return (min(left + state.arriving, 30), order), -(left + 4 * lost), {"lost": lost}


def rule(state):
    return min(max(16 - state[0] - state[1], 0), 12)


def loop(problem, policy, steps, paths):
    env, rows = as_env(problem, max_episode_steps=None), []
    for path in range(paths):
        state, _ = env.reset(seed=path)
        for t in range(steps):
            following, reward, ended, _, info = env.step(order := policy(state))
            rows.append((path, t, *state.tolist(), order, reward, ended, info["lost"]))
            state = following
    return pandas.DataFrame(rows)


def compare(problem, name, ours, theirs, steps, paths):
    print(f"{name}, on {paths:,} paths of {steps:,} steps")
    sides = {
        "simulate": lambda: simulate(problem, ours, steps=steps, paths=paths, seed=0),
        "loop": lambda: loop(problem, theirs, steps, paths),
    }
    cold("simulate", sides["simulate"])
    show(times := race(sides, repeats=3))
    verdict("sooner", times["loop"] / times["simulate"], at_least=20)


if __name__ == "__main__":
    shop = Problem(step, {"stock": range(31), "arriving": range(13)}, range(13))
    agent = solve(shop, average=True, verbose=False)
    table = agent.policy.reshape(31, 13).tolist()
    for shape in (100, 500), (50_000, 1):
        compare(shop, "A rule", rule, rule, *shape)
        compare(shop, "An agent", agent, lambda state: table[state[0]][state[1]], *shape)
