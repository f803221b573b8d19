"""v* to 10⁻⁶ on tables of many shapes, against the best of QuantEcon and mdpsolver.

Give the names of some shapes to run only those.
"""

import functools
import math
import multiprocessing
import statistics
import sys

import mdpsolver
import numpy as np
import shapes
from quantecon.markov import DiscreteDP
from scipy import sparse

from edp_gym import TabularMDP
from edp_gym.agents import ModifiedPolicyIteration, PolicyIteration
from timing import race, seconds, verdict

TOLERANCE, PATIENCE = 1e-6, 15


def our_model(transitions, rewards):
    feasible = np.isfinite(rewards)
    return TabularMDP(transitions, np.where(feasible, rewards, 0), feasible=feasible)


def quantecon_model(transitions, rewards, gamma):
    if not sparse.issparse(transitions):
        return DiscreteDP(rewards, transitions, gamma)
    pairs = np.flatnonzero(np.isfinite(rewards))
    rows = sparse.csr_matrix(transitions)[pairs]
    return DiscreteDP(rewards.ravel()[pairs], rows, gamma, *np.divmod(pairs, rewards.shape[1]))


def quantecon_methods(problem):
    def solve(method, k=0):
        return problem.solve(method, epsilon=2 * TOLERANCE, max_iter=10**6, k=k).v

    sweeps = {f"mpi, k={k}": functools.partial(solve, "mpi", k) for k in (100, 20, 500, 5)}
    return {"pi": functools.partial(solve, "pi")} | sweeps


def mdpsolver_methods(transitions, rewards, gamma):
    """Each is (prepare, solve). A solved model starts from its answer, so each solve needs one."""
    matrix, feasible = sparse.csr_array(transitions.reshape(rewards.size, -1)), np.isfinite(rewards)

    def nested(entries):
        rows = np.split(entries, matrix.indptr[1:-1])
        by_state = (np.flatnonzero(own) + s * len(own) for s, own in enumerate(feasible))
        return [[rows[pair].tolist() for pair in pairs] for pairs in by_state]

    tables = {"tranMatProbs": nested(matrix.data), "tranMatColumns": nested(matrix.indices)}
    tables["rewards"] = [own[np.isfinite(own)].tolist() for own in rewards]

    def prepare(**settings):
        (model := mdpsolver.model()).mdp(discount=gamma, **tables)

        def solve():
            model.solve(tolerance=TOLERANCE, makeFinalCheck=False, **settings)
            return model.getValueVector()

        return solve

    grid = [{"parIterLim": k} for k in (100, 20, 1000)] + [{"update": "gs"}, {"algorithm": "pi"}]
    return {str(settings): functools.partial(prepare, **settings) for settings in grid}


def within(limit, prepare, values):
    """The seconds that a prepared solve takes in a child process, or ∞ if it is late or wrong."""

    def child():
        solve, found = prepare(), []
        there.send(None)
        took = seconds(lambda: found.append(solve()))
        there.send(took if np.abs(np.array(found[0]) - values).max() < 1e-4 else math.inf)

    here, there = multiprocessing.Pipe()
    (process := multiprocessing.get_context("fork").Process(target=child)).start()
    here.recv()
    took = here.recv() if here.poll(limit) else math.inf
    process.kill()
    process.join()
    return took


def screened(methods, values, limit):
    """The name and time of the quickest. Each is cut off once it is well behind."""
    times = {}
    for name, prepare in methods.items():
        times[name] = within(min([limit, *(1.5 * t for t in times.values())]), prepare, values)
    return min(times.items(), key=lambda item: item[1])


def compare(shape):
    transitions, rewards, gamma = tables = shape()
    model, problem = our_model(transitions, rewards), quantecon_model(*tables)

    def ours(kind):
        return kind(model, gamma=gamma, tolerance=TOLERANCE).learn().values

    values, methods = ours(ModifiedPolicyIteration), quantecon_methods(problem)
    problem.solve("mpi", max_iter=2)  # so that its children find it compiled
    order = list(methods)[1:2] + list(methods)
    name, took = screened({n: lambda n=n: methods[n] for n in order}, values, PATIENCE)
    other, rival = screened(mdpsolver_methods(*tables), values, min(2 * took, PATIENCE))
    times = race(
        {
            "mpi": lambda: ours(ModifiedPolicyIteration),
            "theirs": methods[name],
            "build": lambda: our_model(transitions, rewards).expectation(),
            "their build": lambda: quantecon_model(*tables),
        },
        repeats=3,
    )
    ours_by_pi = within(PATIENCE, lambda: lambda: ours(PolicyIteration), values)
    ratio = min(times["theirs"], rival) / times["mpi"]
    late = "was cut off" if rival == math.inf else f"({other}) {rival:.3g} s"
    print(
        f"  {shape.__name__}, γ = {gamma}: {ratio:.2f}×. mpi {times['mpi']:.3g} s, pi "
        f"{ours_by_pi:.3g} s; QuantEcon ({name}) {times['theirs']:.3g} s; mdpsolver {late}. "
        f"Building: {times['build']:.2g} s against {times['their build']:.2g} s",
        flush=True,
    )
    return ratio


if __name__ == "__main__":
    chosen = [getattr(shapes, name) for name in sys.argv[1:]] or shapes.TUNED_ON + shapes.HELD_OUT
    ratios = [compare(shape) for shape in chosen]
    verdict("faster, in geometric mean", statistics.geometric_mean(ratios), at_least=3)
    verdict("and at worst", min(ratios), at_least=1)
