"""How often certificates fail at δ = 0.5, on problems built to fool them.

A seed fails if a bound is false after any round. The budgets range from too few samples to see a
rare event to enough to see it often.
"""

import multiprocessing
import warnings

from edp_gym import Problem, TabularMDP, policy_values
from edp_gym.agents import CertifiedEVI, PolicyIteration
from timing import verdict

SEEDS, DELTA = 100, 0.5
GOING_ON = [{"gamma": 0.9}, {"gamma": 0.999}, {"average": True}, {"horizon": 5}]
ENDING = [{"gamma": 0.9}, {"gamma": 1}, {"horizon": 5}]


def two_states(rows, rewards):
    """Both states are alike, so only the next state's reward is random."""
    return TabularMDP([rows] * 2, [rewards] * 2)


def rare_way_out(reward):
    """Once in 2,000 steps it moves to a state that pays otherwise, and stays there for long."""
    rows = [[[0.9995, 0.0005], [1, 0]], [[0.01, 0.99]] * 2]
    return TabularMDP(rows, [[0.5, 0.45], [reward, reward]])


def rare_ending():
    """A step costs 1 and ends one time in ten. A shortcut ends at once, but can cost 2,000."""
    rows = [[[0.9, 0.1, 0], [0, 0.995, 0.005]], *([[0, 1, 0]] * 2,) * 2]
    rewards = [[[-1, -1, 0], [0, -1, -2000]], *([[0, 0, 0]] * 2,) * 2]
    return TabularMDP(rows, rewards, terminal=[False, True, True])


def free_loop():
    """It can wait for nothing, or stake all on a coin that is a little unfair."""
    rows = [[[1, 0, 0], [0, 0.499, 0.501]], *([[0, 1, 0]] * 2,) * 2]
    rewards = [[[0, 0, 0], [0, 1, -1]], *([[0, 0, 0]] * 2,) * 2]
    return TabularMDP(rows, rewards, terminal=[False, True, True])


def hidden_by_order(state, action, rng):
    """The first draw is all but constant from cell to cell, and the second hides a disaster."""
    level, disaster = rng.integers(4), rng.random() < 0.002
    return (level,), state.x / 3 + action * (0.3 - 200.0 * disaster)


PROBLEMS = {
    "a near tie": (two_states([[0.5, 0.5], [0.499, 0.501]], [[0, 1], [0, 1]]), GOING_ON),
    "a rare disaster": (two_states([[1, 0], [0.999, 0.001]], [[0.5, 0], [1, -1000]]), GOING_ON),
    "a rare prize": (two_states([[1, 0], [0.999, 0.001]], [[0.5, 0], [0, 1000]]), GOING_ON),
    "a rare trap": (rare_way_out(-10), GOING_ON),
    "a rare haven": (rare_way_out(10), GOING_ON),
    "a disaster in a second draw": (
        Problem(hidden_by_order, {"x": range(4)}, range(2), reward_range=(-200, 1.3)),
        GOING_ON,
    ),
    "a rare costly ending": (rare_ending(), ENDING),
    "a free loop": (free_loop(), ENDING),
}


def fails(model, criterion, optimal, seed):
    agent, false = CertifiedEVI(model, **criterion, epsilon=1e-9, delta=DELTA, seed=seed), []

    def judge(agent):
        own, proof = policy_values(model, agent, **criterion), agent.certificate
        false.append((proof.lower > own + 1e-7).any() or (proof.upper < optimal - 1e-7).any())

    agent.learn(int(10 ** (3 + 3 * seed / SEEDS)), callback=judge)
    return any(false)


def failures(name, criterion):
    warnings.simplefilter("ignore")
    exact = PolicyIteration(model := PROBLEMS[name][0], **criterion).learn()
    optimal = exact.values if exact.gain is None else exact.gain
    count = sum(fails(model, criterion, optimal, seed) for seed in range(SEEDS))
    print(f"  {name}, {criterion}: {count}", flush=True)
    return count


if __name__ == "__main__":
    cases = [(name, one) for name, (_, criteria) in PROBLEMS.items() for one in criteria]
    with multiprocessing.Pool() as pool:
        most = max(pool.starmap(failures, cases, chunksize=1))
    verdict(f"the most failures in {SEEDS} seeds", most, at_most=DELTA * SEEDS, unit="")
