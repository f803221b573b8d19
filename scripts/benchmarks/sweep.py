"""One EVI sweep of a Simulator, against chunked NumPy and a Numba loop written for the problem."""

import gymnasium as gym
import numba
import numpy as np

import edp_gym
from timing import cold, fastest, race, show, verdict

GAMMA, LIFE, BASE = 0.99, 5, 11
STATES = BASE**LIFE


def in_numpy(values, demands, weights, chunk):
    """Perishable inventory under FIFO. Demand is served once for all orders."""
    best, orders = np.empty(STATES), np.arange(BASE)
    by_order = values.reshape(BASE, -1).T.copy()
    for first in range(0, STATES, chunk):
        rest = np.arange(first, min(first + chunk, STATES))[:, None]
        unmet, aged, held = demands[None, :], 0, 0
        for age in range(LIFE):
            rest, units = np.divmod(rest, BASE)
            left = np.maximum(units - unmet, 0)
            unmet = unmet - (units - left)
            if age == 0:
                waste = left
            else:
                aged, held = aged + left * BASE ** (age - 1), held + left
        cost = (5.0 * unmet + 7.0 * waste + held) @ weights
        q = GAMMA * (weights @ by_order[aged]) - 3.0 * orders
        best[first : first + chunk] = q.max(axis=1) - cost
    return best


def in_numpy_from_the_step(values, demands, weights, chunk):
    """The same, as a vectorised step(states, order, demand) that a general solver could call."""
    best = np.empty(STATES)
    for first in range(0, STATES, chunk):
        states = np.arange(first, min(first + chunk, STATES))[:, None]
        q = []
        for order in range(BASE):
            rest, unmet, following, held = states, demands[None, :], order * BASE ** (LIFE - 1), 0
            for age in range(LIFE):
                rest, units = np.divmod(rest, BASE)
                left = np.maximum(units - unmet, 0)
                unmet = unmet - (units - left)
                if age == 0:
                    waste = left
                else:
                    following, held = following + left * BASE ** (age - 1), held + left
            reward = -(5.0 * unmet + 7.0 * waste + held + 3.0 * order)
            q.append((reward + GAMMA * values[following]) @ weights)
        best[first : first + chunk] = np.max(q, axis=0)
    return best


@numba.njit(parallel=True)
def by_hand(values, demands, weights):
    best, policy = np.empty(STATES), np.empty(STATES, np.int64)
    for block in numba.prange(BASE**2):
        q, stock = np.empty(BASE), np.empty(LIFE, np.int64)
        for state in range(block * BASE**3, (block + 1) * BASE**3):
            rest = state
            for age in range(LIFE):
                stock[age], rest = rest % BASE, rest // BASE
            q[:] = 0.0
            for i in range(len(demands)):
                waste = max(stock[0] - demands[i], 0)
                unmet, aged, held, place = demands[i] - stock[0] + waste, 0, 0, 1
                for age in range(1, LIFE):
                    left = max(stock[age] - unmet, 0)
                    unmet -= stock[age] - left
                    aged, held, place = aged + left * place, held + left, place * BASE
                cost = 5.0 * unmet + 7.0 * waste + held
                for order in range(BASE):
                    future = values[np.uint64(aged + order * BASE ** (LIFE - 1))]
                    q[order] += weights[i] * (GAMMA * future - cost - 3.0 * order)
            policy[state] = q.argmax()
            best[state] = q[policy[state]]
    return best


def main():
    model = edp_gym.as_model(gym.make("edp/PerishableInventory-v0", life=LIFE, issue="fifo"))
    rng = np.random.default_rng(0)
    values, noise = rng.normal(size=STATES), model.draw_noise(16, rng, "stratified")
    problem = values, noise.points[:, 0].astype(np.int64), noise.weights

    def on_threads(threads, function):
        def run():
            numba.set_num_threads(threads)
            return function()

        return run

    def tuned(sweep):
        return fastest({n: lambda n=n: sweep(*problem, n) for n in (256, 1024, 4096)})[1]

    def ours():
        return model.greedy_backup(values, noise, GAMMA)[0]

    cold("edp-gym", ours)
    cold("by hand", lambda: by_hand(*problem))
    contestants = {
        "edp-gym, 1 thread": on_threads(1, ours),
        "edp-gym, 2 threads": on_threads(2, ours),
        "by hand, 1 thread": on_threads(1, lambda: by_hand(*problem)),
        "by hand, 2 threads": on_threads(2, lambda: by_hand(*problem)),
        "NumPy step": tuned(in_numpy_from_the_step),
        "NumPy, rearranged for the problem": tuned(in_numpy),
    }
    for run in contestants.values():
        np.testing.assert_allclose(run(), ours(), atol=1e-9)
    print(f"One sweep of {STATES:,} states, 11 actions and {len(noise.weights)} distinct draws")
    show(t := race(contestants, repeats=21, stint=0.15))
    one, two = t["edp-gym, 1 thread"], t["edp-gym, 2 threads"]
    verdict("faster than the NumPy step, on one thread", t["NumPy step"] / one, at_least=10)
    print(f"  faster than rearranged NumPy: {t['NumPy, rearranged for the problem'] / one:.3g}×")
    verdict("time against by hand, one thread", one / t["by hand, 1 thread"], at_most=1.3)
    verdict("time against by hand, two threads", two / t["by hand, 2 threads"], at_most=1.3)
    verdict("two threads against one", one / two, at_least=1.7)
    print(f"  the same by hand: {t['by hand, 1 thread'] / t['by hand, 2 threads']:.3g}×")


if __name__ == "__main__":
    main()
