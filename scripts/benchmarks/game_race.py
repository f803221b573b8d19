"""Whole games: the largest from a new process, and smaller ones beside OpenSpiel."""

import os
import subprocess
import sys
import tempfile
import time

import edp_gym
from edp_gym.envs.pig import pig
from edp_gym.envs.pursuit import pursuit
from timing import peak_gigabytes, race, seconds, verdict


def oshi_zumo(coins):
    def step(state, bid, reply, rng):
        left = state.coins - bid, state.other - reply
        cell = state.cell + (bid > reply) - (bid < reply)
        over = abs(cell) > 3 or left == (0, 0)
        return (*left, cell), ((cell > 0) - (cell < 0)) * over, over

    bids = range(coins + 1)
    return edp_gym.Game(
        step,
        {"coins": bids, "other": bids, "cell": range(-3, 4)},
        bids,
        start=(coins, coins, 0),
        feasible=lambda state, bid: min(1, state.coins) <= bid <= state.coins,
        opponent_feasible=lambda state, bid: min(1, state.other) <= bid <= state.other,
    )


GAMES = {"pig": pig, "oshi_zumo": oshi_zumo, "pursuit": lambda size: pursuit(size, 0.1)}


def solved(name, size):
    return edp_gym.solve(GAMES[name](size), gamma=1, verbose=False)


def in_a_new_process(name, size):
    """With nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        command, fresh = [sys.executable, __file__, name, str(size)], {"NUMBA_CACHE_DIR": cache}
        return seconds(lambda: subprocess.run(command, env=os.environ | fresh, check=True))


def beside_openspiel(name, size, spelt):
    """It is timed once, to a change of 10⁻⁶, and gives neither strategies nor bounds."""
    import pyspiel
    from open_spiel.python.algorithms.value_iteration import value_iteration

    game, began = pyspiel.load_game(spelt), time.perf_counter()
    values = value_iteration(game, -1, 1e-6, cyclic_game=True)
    theirs = time.perf_counter() - began
    print(f"{spelt}: OpenSpiel has {values[str(game.new_initial_state())]:.6f} in {theirs:.3g} s")
    cold, [warm] = in_a_new_process(name, size), race({"": lambda: solved(name, size)}, 3).values()
    verdict(f"sooner, in {warm:.3g} s", theirs / warm, at_least=100)
    verdict(
        f"sooner from a new process with nothing compiled, in {cold:.3g} s",
        theirs / cold,
        at_least=100,
    )


if __name__ == "__main__" and sys.argv[1:]:
    agent = solved(sys.argv[1], int(sys.argv[2]))
    low, high = agent.certificate.at_start
    print(
        f"  {len(agent.values):,} states, from {low:.8f} to {high:.8f}, in {peak_gigabytes():.2f} "
        "GB"
    )
elif __name__ == "__main__":
    for name, size in ("pig", 100), ("oshi_zumo", 50), ("pursuit", 10):
        print(f"{name}({size}), from a new process", flush=True)
        verdict("time", in_a_new_process(name, size), at_most=60, unit=" s")
    for goal in 20, 40:
        beside_openspiel("pig", goal, f"pig(winscore={goal})")
    for coins in 10, 15:
        beside_openspiel("oshi_zumo", coins, f"oshi_zumo(coins={coins},size=3,min_bid=1)")
