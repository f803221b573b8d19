"""Small problems with known answers, and plain solvers that share no code with the package."""

import csv

import gymnasium as gym
import numpy as np
from scipy import stats

from edp_gym import Interval, Problem, Simulator, TabularMDP, read_table

FOREST_VALUES = [26.244, 29.484, 33.484]  # γ = 0.9
PUTERMAN_VALUES = [-8.571429, -20]  # γ = 0.95
FOREST_P = np.array(
    [[[0.1, 0.9, 0], [1, 0, 0]], [[0.1, 0, 0.9], [1, 0, 0]], [[0.1, 0, 0.9], [1, 0, 0]]]
)
FOREST_R = np.array([[0.0, 0], [0, 1], [4, 2]])


def puterman(bait=0.0):
    """`bait` is what the infeasible action would pay."""
    return TabularMDP(
        [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]],
        [[5, 10], [-1, bait]],
        feasible=[[True, True], [True, False]],
    )


def forest():
    return TabularMDP(FOREST_P, FOREST_R)


def forest_step(age, cut, w):
    if cut:
        return 0, float(age), False
    return 0 if w[0] else min(age + 1, 2), 4.0 * (age == 2), False


def forest_simulator():
    return Simulator(forest_step, 3, 2, noise=stats.bernoulli(0.1), reward_range=(0, 4))


class Forest(gym.Env):
    """The same forest, with no hook and no table."""

    def __init__(self):
        self.observation_space = gym.spaces.Discrete(3)
        self.action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return self.age, {}

    def burns(self):
        return self.np_random.random() < 0.1

    def step(self, action):
        self.age, reward, _ = forest_step(self.age, action, [self.burns()])
        return self.age, reward, False, False, {}


class HookedForest(Forest):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = (options or {}).get("state", 0)
        return self.age, {}


def random_tables(seed, n_states, n_actions):
    rng = np.random.default_rng(seed)
    shape = n_states, n_actions
    return rng.dirichlet(np.full(n_states, 0.3), shape), rng.normal(size=shape)


def solve_by_lp(transitions, rewards, gamma):
    """v* is the least v with v ≥ r + γ·P·v."""
    from scipy.optimize import linprog

    n = len(transitions)
    rows = (gamma * transitions - np.eye(n)[:, None, :]).reshape(-1, n)
    return linprog(np.ones(n), A_ub=rows, b_ub=-rewards.ravel(), bounds=(None, None)).x


def noise_floor(gamma, spread, n):
    """Four standard errors of EVI's stationary error, if one draw's deviation is ≤ `spread`."""
    return 4 * spread / np.sqrt(n * (1 - gamma**2))


def scalars(folder):
    """What TensorBoard reads in a folder: each tag's (step, value) pairs."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    tags = events.Tags()["scalars"]
    return {tag: [(point.step, point.value) for point in events.Scalars(tag)] for tag in tags}


def swapping():
    """Two states that swap each step, and pay 0 and 1."""
    return TabularMDP([[[0, 1]], [[1, 0]]], [[0], [1]])


def forking():
    """Two absorbing states that pay 1 and 2, and a start that moves to either."""
    return TabularMDP([[[1, 0, 0]], [[0, 1, 0]], [[0.5, 0.5, 0]]], [[1], [2], [0]], start=2)


def putermans_inventory():
    """Puterman, section 3.2."""
    transitions, rewards = np.zeros((4, 4, 4)), np.zeros((4, 4))
    feasible = np.add.outer(range(4), range(4)) <= 3
    for stock, order in np.argwhere(feasible):
        rewards[stock, order] = -(4 * (order > 0) + 2 * order + stock + order)
        for demand, chance in enumerate([0.25, 0.5, 0.25]):
            sold = min(demand, stock + order)
            transitions[stock, order, stock + order - sold] += chance
            rewards[stock, order] += chance * 8 * sold
    return TabularMDP(transitions, rewards, feasible=feasible, start=0)


def gambler(goal=100):
    """Sutton and Barto's example 4.3, with a stake of 0 allowed."""
    capital, stakes = np.ogrid[: goal + 1, : goal // 2 + 1]
    won, lost = (np.eye(goal + 1)[(capital + sign * stakes).clip(0, goal)] for sign in (1, -1))
    return TabularMDP(
        0.4 * won + 0.6 * lost,
        np.broadcast_to(np.arange(goal + 1) == goal, won.shape),
        feasible=stakes <= np.minimum(capital, goal - capital),
        terminal=np.isin(capital[:, 0], (0, goal)),
    )


class Drift(gym.Env):
    """x′ = x/2 + noise, and the reward is x, so v(x) = x / (1 − γ/2)."""

    action_space = gym.spaces.Discrete(1)

    def __init__(self, noise=0.0, dimensions=1):
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (dimensions,), np.float64)
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = (options or {}).get("state", self.np_random.random(self.observation_space.shape))
        return self.x, {}

    def step(self, action):
        reward, self.x = self.x[0], self.x / 2
        if self.noise:
            self.x += self.np_random.uniform(-self.noise, self.noise)
        return self.x, reward, False, False, {}


def battery():
    """Buy or sell a unit, at an autoregressive price."""

    def step(state, bought, rng):
        return (
            state.charge + bought,
            rng.normal(1 + 0.8 * state.price, 1.5),
        ), -state.price * bought

    states = {"charge": range(4), "price": Interval(-np.inf, np.inf)}
    return Problem(
        step, states, range(-1, 2), start=(0, 5.0), feasible=lambda s, a: 0 <= s.charge + a <= 3
    )


def shop(capacity=12):
    """Lost sales with a fixed cost and no lead time. The demand is binomial, with a mean of 3."""

    def step(stock, order, rng):
        demand = rng.binomial(6, 0.5)
        left, lost = max(stock + order - demand, 0), max(demand - stock - order, 0)
        return left, -(left + 4 * lost + 5 * (order > 0)), {"lost": lost, "left": left}

    levels = range(capacity + 1)
    return Problem(step, levels, levels, start=0, action_bounds=lambda x: (0, capacity - x))


def shop_tables(capacity=12):
    """The same as P, and the mean reward and figures. They are NaN for an infeasible order."""
    size, demands = capacity + 1, np.arange(7)
    moves, means = np.zeros((size, size, size)), np.full((3, size, size), np.nan)
    chances = stats.binom.pmf(demands, 6, 0.5)
    for stock, order in np.argwhere(np.add.outer(range(size), range(size)) < size):
        left, lost = (stock + order - demands).clip(0), (demands - stock - order).clip(0)
        np.add.at(moves[stock, order], left, chances)
        means[:, stock, order] = [-(left + 4 * lost + 5 * (order > 0)), lost, left] @ chances
    return moves, dict(zip(("reward", "lost", "left"), means, strict=True))


def chain_score(moves, paid, gamma=1.0, horizon=None, average=False):
    """By state, for one transition matrix and its mean rewards."""
    if average:
        return np.linalg.matrix_power((moves + np.eye(len(paid))) / 2, 2**14) @ paid
    if horizon:
        return sum(np.linalg.matrix_power(gamma * moves, t) for t in range(horizon)) @ paid
    return np.linalg.solve(np.eye(len(paid)) - gamma * moves, paid)


def labelled_forest(folder, ages, acts):
    with (folder / "forest.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [["state", "action", "next_state", "probability", "reward"]]
            + [
                [ages[s], acts[a], ages[n], FOREST_P[s, a, n], FOREST_R[s, a]]
                for s, a, n in np.argwhere(FOREST_P)
            ]
        )
    return read_table(folder / "forest.csv")
