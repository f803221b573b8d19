"""A sweep of 256 draws on one thread, against Numba loops written for vector instructions.

Each loop has the draws innermost, no checks, and `fastmath`. The best of two forms counts: one pass
that gathers as it goes, or a pass for the outcomes and another for their values.
"""

import functools
import math

import numba
import numpy as np
from scipy import stats

import edp_gym
from timing import fastest, race, verdict

GAMMA, DRAWS, SIDE = 0.99, 256, 64
STATES, ACTIONS = SIDE**2, 12


def inventory(stock, order, demand):
    left = min(stock + order, STATES - 1) - int(demand)
    return max(left, 0), -(0.5 * order + 0.1 * max(left, 0) + 4.0 * max(-left, 0))


def harvest(stock, effort, shock):
    left = stock * (1.0 - 0.05 * effort)
    grown = left + 0.8 * shock * left / (1.0 + left / 1000.0)
    return int(min(grown, STATES - 1.0)), math.sqrt(grown - left + 1.0) - 0.2 * effort


def dice(place, stake, u):
    reached = min(place + int(20 * u) + stake, STATES - 1)
    return reached, reached - 2.0 * stake


def two_queues(state, speed, u):
    first, second = state // SIDE, state % SIDE
    if u < 0.3:
        first = min(first + 1, SIDE - 1)
    elif u < 0.35 + 0.03 * speed:
        first, second = max(first - 1, 0), min(second + 1, SIDE - 1)
    else:
        second = max(second - 1, 0)
    return first * SIDE + second, -(first + 2.0 * second + speed)


def loops_for(rule):
    step = numba.njit(inline="always")(rule)

    def loop(gathers):
        @numba.njit(fastmath=True, error_model="numpy")
        def run(values, draws, weights):
            best, reached = np.full(STATES, -np.inf), np.empty(len(draws), np.uint32)
            for state in range(STATES):
                for action in range(ACTIONS):
                    total = 0.0
                    for i in range(len(draws)):
                        following, reward = step(state, action, draws[i])
                        if gathers:
                            reward += GAMMA * values[np.uint64(following)]
                        else:
                            reached[i] = following
                        total += weights[i] * reward
                    for i in range(0 if gathers else len(draws)):
                        total += GAMMA * weights[i] * values[reached[i]]
                    best[state] = max(best[state], total)
            return best

        return run

    return {"one pass": loop(True), "two passes": loop(False)}


def compare(rule, distribution, draw):
    def simulate(state, action, w):
        return (*rule(state, action, w[0]), False)

    def step(state, action, rng):
        return rule(state, action, draw(rng))

    values = np.random.default_rng(0).normal(size=STATES)
    models = {
        "Simulator": edp_gym.Simulator(simulate, STATES, ACTIONS, noise=distribution),
        "Problem": edp_gym.as_model(edp_gym.Problem(step, range(STATES), range(ACTIONS))),
    }
    loops = loops_for(rule)
    for name, model in models.items():
        noise = model.distribution.draw(DRAWS, np.random.default_rng(0))  # with none merged
        draws = noise.points[:, -1] * (
            distribution.std() if name == "Problem" and rule in (inventory, harvest) else 1
        )
        given = values, draws, noise.weights
        form, by_hand = fastest({k: lambda f=f, given=given: f(*given) for k, f in loops.items()})

        def ours(model=model, noise=noise):
            return model.greedy_backup(values, noise, GAMMA)[0]

        np.testing.assert_allclose(ours(), by_hand(), atol=1e-9)
        for _ in range(4):  # a long run, after which the kernels have had their contest
            ours()
        merged = functools.partial(ours, noise=model.draw_noise(DRAWS, np.random.default_rng(0)))
        np.testing.assert_allclose(merged(), by_hand(), atol=1e-9)
        times = race({"ours": ours, "merged": merged, "by hand": by_hand}, repeats=15)
        code = "".join(loops[form].inspect_asm().values())
        vectors = any(getattr(own, "challenger_won", False) for own in model._kernels.values())
        print(
            f"{rule.__name__} as a {name}, with the {'draws' if vectors else 'actions'} innermost"
        )
        print(f"  the best loop is in {form}, and has {code.count('vgather')} vector gathers")
        verdict("time against by hand", times["ours"] / times["by hand"], at_most=1.3)
        verdict("with equal roundings merged", times["merged"] / times["by hand"], at_most=1.3)


if __name__ == "__main__":
    numba.set_num_threads(1)
    compare(inventory, stats.expon(scale=30), lambda rng: rng.exponential(30))
    compare(harvest, stats.expon(), lambda rng: rng.exponential())
    compare(dice, stats.uniform(), lambda rng: rng.random())
    compare(two_queues, stats.uniform(), lambda rng: rng.random() ** 1)
