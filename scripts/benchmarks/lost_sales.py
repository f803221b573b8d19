"""Lost sales at p = 9, solved exactly for its average cost, against DynaPlex's exact solver."""

import functools
import os
import subprocess
import sys
import tempfile

from timing import fastest, race, show, verdict

TOLERANCE = 1e-6  # DynaPlex's default, on the width of the bracket


def ours(lead_time):
    import gymnasium as gym

    from edp_gym.agents import ModifiedPolicyIteration

    env = gym.make("edp/LostSales-v0", penalty=9, lead_time=lead_time)
    agent = ModifiedPolicyIteration(env, average=True, tolerance=TOLERANCE / 2).learn()
    return -agent.gain, len(agent.values)


def dynaplex(lead_time, sweeps):
    from dynaplex import ExactSolver
    from dynaplex.modelling import DiscreteDist
    from dynaplex.models.lost_sales import LostSalesMDP

    solver = ExactSolver(
        LostSalesMDP(9.0, 1.0, lead_time, DiscreteDist.poisson(5.0)),
        epsilon=TOLERANCE,
        m=sweeps,
    )
    found = solver.solve()
    solver.close()
    return found.cost, len(found.values)


def in_a_new_process(cache, *arguments):
    """Imports count. With no `cache`, nothing has been compiled."""
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, __file__, *map(str, arguments)]
        subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache or empty})


def main():
    sweeps, _ = fastest({m: functools.partial(dynaplex, 4, m) for m in (10, 20, 40, 80)})
    print(f"  DynaPlex takes m = {sweeps}")
    for lead_time in (4, 5):
        (cost, states), (theirs, their_states) = ours(lead_time), dynaplex(lead_time, sweeps)
        assert abs(cost - theirs) < 1e-3, (cost, theirs)
        print(f"Lead time {lead_time}: {cost:.6f} over {states:,} states", end="; ")
        print(f"DynaPlex {theirs:.6f} over {their_states:,}")
        warm = {
            "edp-gym": functools.partial(ours, lead_time),
            "DynaPlex": functools.partial(dynaplex, lead_time, sweeps),
        }
        show(times := race(warm, repeats=3 if lead_time == 4 else 1))
        verdict("sooner, warm", times["DynaPlex"] / times["edp-gym"], at_least=10)
        with tempfile.TemporaryDirectory() as cache:
            calls = {
                "cold": ("", "ours", lead_time),
                "cached": (cache, "ours", lead_time),
                "DynaPlex": ("", "dynaplex", lead_time, sweeps),
            }
            fresh = {
                name: functools.partial(in_a_new_process, *call) for name, call in calls.items()
            }
            show(times := race(fresh, repeats=3 if lead_time == 4 else 1))
        for name in ("cold", "cached"):
            verdict(f"sooner in a new process, {name}", times["DynaPlex"] / times[name], at_least=2)


if __name__ == "__main__":
    if sys.argv[1:]:
        globals()[sys.argv[1]](*map(int, sys.argv[2:]))
    else:
        main()
