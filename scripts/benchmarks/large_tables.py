"""v* to 10⁻⁶ at γ = 0.99, against QuantEcon and mdpsolver. Building the models is not timed."""

import functools

import mdpsolver
import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse

from edp_gym import TabularMDP
from edp_gym.agents import ModifiedPolicyIteration
from edp_gym.models.random_tables import random_transitions
from timing import cold, race, seconds, show, verdict

GAMMA, TOLERANCE = 0.99, 1e-6


def random_mdp(n_states=100_000):
    rng = np.random.default_rng(0)
    return random_transitions(n_states, 10, 10, rng), rng.random((n_states, 10))


def slippery_grid(side=300):
    """A move goes astray to either side once in ten. Steps cost 1 until the far corner."""
    moves = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
    turns = (np.arange(4)[:, None] + [-1, 0, 1]) % 4
    cells = np.stack(np.divmod(np.arange(side**2), side), axis=-1)
    following = np.clip(cells[:, None, None] + moves[turns], 0, side - 1) @ [side, 1]
    rewards = np.full((side**2, 4), -1.0)
    following[-1], rewards[-1] = side**2 - 1, 0
    weights = np.broadcast_to([0.1, 0.8, 0.1], following.shape).ravel()
    pairs = np.arange(following.size) // 3
    return sparse.csr_array((weights, (pairs, following.ravel()))), rewards


def quantecon_methods(transitions, rewards):
    """Plain value and policy iteration take many times as long on both problems."""
    pairs = np.divmod(np.arange(rewards.size), rewards.shape[1])
    problem = DiscreteDP(rewards.ravel(), sparse.csr_matrix(transitions), GAMMA, *pairs)

    def solve(k):
        return problem.solve("mpi", epsilon=2 * TOLERANCE, max_iter=10**5, k=k).v

    return {f"QuantEcon, mpi, k={k}": functools.partial(solve, k) for k in (3, 5, 10, 20, 50, 100)}


def mdpsolver_methods(transitions, rewards):
    """A solved model starts from its answer, so each solve gets a new one, outside the clock."""

    def nested(entries):
        rows = [row.tolist() for row in np.split(entries, transitions.indptr[1:-1])]
        return [rows[k : k + rewards.shape[1]] for k in range(0, len(rows), rewards.shape[1])]

    tables = {
        "tranMatProbs": nested(transitions.data),
        "tranMatColumns": nested(transitions.indices),
    }

    def solve(**settings):
        model = mdpsolver.model()
        model.mdp(discount=GAMMA, rewards=rewards.tolist(), **tables)
        took = seconds(lambda: model.solve(tolerance=TOLERANCE, makeFinalCheck=False, **settings))
        return took, np.array(model.getValueVector())

    grid = [{"parIterLim": k} for k in (5, 20, 100)] + [{"update": "gs"}]
    return {
        f"mdpsolver, mpi, {settings}": functools.partial(solve, **settings) for settings in grid
    }


def compare(title, *tables):
    print(title)
    model = TabularMDP(*tables)

    def ours():
        return ModifiedPolicyIteration(model, gamma=GAMMA, tolerance=TOLERANCE).learn().values

    values, methods = cold("edp-gym", ours), quantecon_methods(*tables)
    cold("QuantEcon", list(methods.values())[3])
    name = min(methods, key=lambda name: seconds(methods[name]))
    np.testing.assert_allclose(methods[name](), values, rtol=0, atol=2 * TOLERANCE)
    times = race({"edp-gym": ours, name: methods[name]}, repeats=7)

    methods = mdpsolver_methods(*tables)
    name = min(methods, key=lambda name: methods[name]()[0])
    laps, found = zip(*(methods[name]() for _ in range(3)), strict=True)
    print(f"  mdpsolver's values differ by {np.abs(found[0] - values).max():.2g}")
    np.testing.assert_allclose(found[0], values, rtol=0, atol=1e-4)
    show(times := times | {name: np.median(laps)})
    own = times.pop("edp-gym")
    verdict("faster than the faster peer", min(times.values()) / own, at_least=2.5)


if __name__ == "__main__":
    compare("A random MDP: 100,000 states, 10 actions, 10 successors", *random_mdp())
    compare("A slippery 300×300 grid", *slippery_grid())
