"""Tables of many shapes. Each function gives (transitions, rewards, γ), and −∞ is infeasible."""

import numpy as np
from scipy import sparse, stats

from edp_gym.models.random_tables import random_transitions


def table(following, chances, rewards, gamma):
    """`following` is (S, A, outcomes), and the other arrays broadcast to that and to (S, A)."""
    following, chances = np.broadcast_arrays(following, chances)
    rewards = np.broadcast_to(rewards, following.shape[:2]).astype(float)
    chances = (chances * np.isfinite(rewards)[..., None]).ravel()
    pairs, kept = np.arange(following.size) // following.shape[2], chances > 0
    entries = chances[kept], (pairs[kept], following.ravel()[kept])
    return sparse.csr_array(entries, (rewards.size, len(rewards))), rewards, gamma


def poisson(mean, count):
    chances = stats.poisson.pmf(np.arange(count), mean)
    return chances / chances.sum()


def inventory():
    """2,000 levels, 60 orders, a fixed cost and Poisson(20) demand."""
    stock, order, demand = np.ogrid[:2000, :60, :60]
    left, chances = np.minimum(stock + order, 1999) - demand, poisson(20, 60)
    cost = (0.1 * left.clip(0) - 8 * left.clip(None, 0)) @ chances
    return table(left.clip(0), chances, -cost - (order + 30 * (order > 0))[..., 0], 0.995)


def engine():
    """Rust's replacement of an engine, over 20,000 mileages."""
    mileage, replace, wear = np.ogrid[:20_000, :2, :3]
    following = np.minimum(mileage * (1 - replace) + wear, 19_999)
    return table(
        following, [0.35, 0.6, 0.05], -np.where(replace, 10, 1e-4 * mileage)[..., 0], 0.9999
    )


def local():
    """60,000 states, 8 actions, and 6 successors within ±200."""
    rng, states = np.random.default_rng(0), np.arange(60_000)[:, None, None]
    following = (states + rng.integers(-200, 201, (60_000, 8, 6))).clip(0, 59_999)
    return table(following, rng.dirichlet(np.ones(6), (60_000, 8)), rng.random((60_000, 8)), 0.98)


def network(size, moves, chances, holding, gamma):
    """Queues of one size. `moves` is (A, events, queues), and a move that cannot be made is not."""
    shape = (size,) * len(holding)
    now = np.indices(shape).reshape(len(shape), -1).T[:, None, None]
    then = now + np.array(moves)
    then = np.where(((then < 0) | (then >= size)).any(axis=-1, keepdims=True), now, then)
    return table(
        np.ravel_multi_index(np.moveaxis(then, -1, 0), shape), chances, -now[:, 0] @ holding, gamma
    )


def two_queues():
    """Routing to two queues of 150."""
    moves = [[arrival, (-1, 0), (0, -1)] for arrival in ((1, 0), (0, 1))]
    return network(151, moves, [0.47, 0.3, 0.23], [0.1, 0.12], 0.999)


def three_queues():
    """A criss-cross network, with room for 30 in each queue."""
    moves = [[(1, 0, 0), (0, 1, 0), (0, 0, -1), served] for served in ((-1, 0, 0), (0, -1, 1))]
    return network(31, moves, np.array([0.8, 0.8, 1, 2]) / 4.6, [1, 1, 1], 0.999)


def dense():
    """1,500 states and 10 actions."""
    rng = np.random.default_rng(0)
    return rng.dirichlet(np.ones(1500), (1500, 10)), rng.random((1500, 10)), 0.99


def growth():
    """300 capitals and 7 shocks, with the next capital as the action."""
    capitals, (shock, capital, saved) = np.linspace(0.05, 8, 300), np.ogrid[:7, :300, :300]
    shocks = np.exp(-0.5 * (np.arange(7) - 0.85 * (shock[:, 0] - 3) - 3) ** 2)
    eaten = np.exp(0.05 * (shock - 3)) * capitals[capital] ** 0.36 + 0.9 * capitals[capital]
    eaten = (eaten - capitals[saved]).reshape(2100, 300)
    rewards = np.log(eaten, where=eaten > 0, out=np.full(eaten.shape, -np.inf))
    chances = np.repeat(shocks / shocks.sum(axis=1, keepdims=True), 300, axis=0)[:, None]
    return table(np.arange(300)[:, None] + 300 * np.arange(7), chances, rewards, 0.96)


def random():
    """100,000 states, 10 actions and 10 successors."""
    rng = np.random.default_rng(0)
    return random_transitions(100_000, 10, 10, rng), rng.random((100_000, 10)), 0.99


def slippery_grid(side=300):
    """300×300. A move goes astray to either side once in ten, and costs 1 until the far corner."""
    moves = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
    turns = (np.arange(4)[:, None] + [-1, 0, 1]) % 4
    cells = np.stack(np.divmod(np.arange(side**2), side), axis=-1)
    following = np.clip(cells[:, None, None] + moves[turns], 0, side - 1) @ [side, 1]
    rewards = np.full((side**2, 4), -1.0)
    following[-1], rewards[-1] = side**2 - 1, 0
    return table(following, [0.1, 0.8, 0.1], rewards, 0.99)


def service_rate():
    """One queue of 10,000, with 8 speeds."""
    length, speed = np.ogrid[:10_000, :8]
    served = 0.3 + 0.04 * speed
    chances = np.stack(np.broadcast_arrays(0.4, 0.6 - served, served), axis=-1)
    following = (length[..., None] + [1, 0, -1]).clip(0, 9999)
    return table(following, chances, -1e-4 * length - 0.01 * speed**2, 0.9999)


def deterministic():
    """50,000 states, where each of 4 actions leads to a random one."""
    rng = np.random.default_rng(0)
    return table(rng.integers(50_000, size=(50_000, 4, 1)), 1.0, rng.random((50_000, 4)), 0.999)


def shuffled():
    """Two queues of 100 in tandem, with the states numbered at random."""
    moves = [[(1, 0), (0, -1), passed] for passed in ((-1, 1), (0, 0))]
    transitions, rewards, gamma = network(101, moves, [0.29, 0.33, 0.38], [0.1, 0.2], 0.9995)
    order = np.random.default_rng(0).permutation(len(rewards))
    return transitions[(2 * order[:, None] + [0, 1]).ravel()][:, order], rewards[order], gamma


def job_search():
    """McCall's model with 400 wages that drift, where a job can be lost."""
    wage = np.arange(400)
    drift = np.exp(-0.5 * ((wage - 0.9 * (wage[:, None] - 200) - 200) / 20) ** 2)
    drift = np.where(drift > 1e-6, drift, 0)
    drift /= drift.sum(axis=1, keepdims=True)
    idle, working = np.hstack([drift, 0 * drift]), np.hstack([0.02 * drift, 0.98 * np.eye(400)])
    transitions = np.stack([np.vstack([idle, working]), np.vstack([working, working])], axis=1)
    pay = np.tile(np.exp((wage - 200) / 100), 2)
    rewards = np.stack([np.where(np.arange(800) < 400, 1, pay), pay], axis=1)
    return sparse.csr_array(transitions.reshape(1600, 800)), rewards, 0.999


def seasons():
    """300 levels of stock in each of 52 weeks, with 20 orders. The chain is periodic."""
    week, stock, order, demand = np.ogrid[:52, :300, :20, :12]
    left = np.minimum(stock + order, 299) - demand - np.rint(4 + 4 * np.sin(week / 8.3)).astype(int)
    cost = (0.02 * left.clip(0) - 3 * left.clip(None, 0)).mean(axis=-1) + 0.01 * order[..., 0] ** 2
    following = (week + 1) % 52 * 300 + left.clip(0)
    return table(following.reshape(-1, 20, 12), 1 / 12, -cost.reshape(-1, 20), 0.999)


def forest():
    """100,000 ages of a stand, which may burn or be cut."""
    age, cut, burns = np.ogrid[:100_000, :2, :2]
    following = np.minimum(age + 1, 99_999) * (1 - cut) * (1 - burns)
    return table(
        following, [0.9999, 0.0001], (cut * (age / 1000) ** 2 / (1 + age / 3000))[..., 0], 0.9999
    )


def two_successors():
    """40,000 states and 3 actions, with two random successors each."""
    rng = np.random.default_rng(1)
    following = rng.integers(40_000, size=(40_000, 3, 2))
    return table(following, [0.9, 0.1], rng.random((40_000, 3)), 0.9995)


def machines():
    """Four machines with 12 levels of wear, of which one can be renewed."""
    wear = np.indices((12,) * 4).reshape(4, -1).T[:, None, None]
    renewed, worn = np.eye(5, 4, dtype=int)[:, None], np.eye(5, 4, dtype=int)
    following = np.minimum(wear * (1 - renewed) + worn, 11) @ 12 ** np.arange(3, -1, -1)
    rewards = -0.02 * (wear[:, 0] ** 2).sum(axis=-1) - 20 * (np.arange(5) < 4)
    return table(following, [0.05, 0.04, 0.03, 0.02, 0.86], rewards, 0.999)


def reservoir():
    """800 levels and 12 regimes of inflow, with 25 releases."""
    level, regime, release, change = np.ogrid[:800, :12, :25, :3]
    kept = (level - release).clip(0) + 2 * regime
    following = kept.clip(None, 799) * 12 + (regime + change - 1).clip(0, 11)
    rewards = np.where(release <= level, np.sqrt(release * (1 + level / 800)), -np.inf) + 0 * regime
    return table(following.reshape(-1, 25, 3), [0.1, 0.8, 0.1], rewards.reshape(-1, 25), 0.999)


def ring():
    """A walk round 30,000 places, which can be pushed either way at a price."""
    place, push, gust = np.ogrid[:30_000, -2:3, -3:4]
    rewards = (np.sin(place * np.pi / 1500) - 0.3 * push**2)[..., 0]
    return table((place + push + gust) % 30_000, 1 / 7, rewards, 0.998)


def admission():
    """Two classes of call share 200 lines, and each arrival may be turned away."""
    first, second, admits, event = np.ogrid[:121, :121, :4, :5]
    room = first + second < 200
    taken = [room & (admits % 2 == 1) & (first < 120), room & (admits > 1) & (second < 120)]
    now = first + (event == 0) * taken[0] - (event == 2) * (first > 0)
    then = second + (event == 1) * taken[1] - (event == 3) * (second > 0)
    rates = [100, 60, first, 0.5 * second]
    chances = sum((event == k) * rate for k, rate in enumerate([*rates, 340 - sum(rates)])) / 340
    chances = np.broadcast_to(chances, (121, 121, 4, 5)).reshape(-1, 4, 5)
    rewards = (100 * taken[0] + 180 * taken[1]).reshape(-1, 4) / 340
    return table((121 * now + then).reshape(-1, 4, 5), chances, rewards, 0.9995)


def savings():
    """1,500 levels of wealth and 5 of income, with 40 amounts to spend."""
    wealth, income, spent, following = np.ogrid[:1500, :5, 1:41, :5]
    kept = np.minimum(1.004 * (wealth - spent).clip(0) + 4 + 6 * following, 1499).astype(int)
    chances = np.broadcast_to(0.02 + 0.9 * (income == following), (1500, 5, 40, 5))
    rewards = np.where(spent <= wealth + 1, -10 / spent, -np.inf) + 0 * income
    following = (5 * kept + following + 0 * income).reshape(-1, 40, 5)
    return table(following, chances.reshape(-1, 40, 5), rewards.reshape(-1, 40), 0.995)


def tandem():
    """Two queues of 120 in tandem, near saturation, where the first server may idle."""
    moves = [[(1, 0), (0, -1), passed] for passed in ((-1, 1), (0, 0))]
    return network(121, moves, [0.3, 0.34, 0.36], [1, 1.8], 0.9995)


def heavy_routing():
    """Routing to two queues of 100, at a load of 0.98."""
    moves = [[arrival, (-1, 0), (0, -1)] for arrival in ((1, 0), (0, 1))]
    return network(101, moves, [0.495, 0.28, 0.225], [1, 1.3], 0.9995)


def scheduling():
    """One server for two queues of 140."""
    moves = [[(1, 0), (0, 1), served] for served in ((-1, 0), (0, -1))]
    return network(141, moves, [0.24, 0.24, 0.52], [1, 2], 0.9995)


def fishery():
    """Prey and predators, 130 levels of each, with 6 efforts and a noisy growth."""
    prey, hunters, effort, shock = np.ogrid[:130, :130, :6, :9]
    caught = 0.03 * effort * prey
    grown = prey + 0.3 * prey * (1 - prey / 130) - 0.002 * prey * hunters - caught + shock % 3 - 0.5
    fed = hunters * (0.9 + 0.0015 * prey) + shock // 3 - 0.5
    following = np.rint(grown).clip(0, 129) * 130 + np.rint(fed).clip(0, 129)
    rewards = (caught - 0.3 * effort**2 + 0 * hunters).reshape(-1, 6)
    return table(following.astype(int).reshape(-1, 6, 9), 1 / 9, rewards, 0.995)


def epidemic():
    """An SIRS model of 200 people, with 4 levels of restriction."""
    well, ill, level, event = np.ogrid[:201, :201, :4, :4]
    immune = (200 - well - ill).clip(0)
    rates = [(1 - level / 5) * well * (ill + 0.5) / 200 * (ill < 200), 0.3 * ill, 0.05 * immune]
    chances = sum((event == k) * rate for k, rate in enumerate([*rates, 300 - sum(rates)])) / 300
    following = (well - (event == 0) + (event == 2)).clip(0, 200) * 201
    following = following + (ill + (event == 0) - (event == 1)).clip(0, 200) + 0 * level
    rewards = -(ill + 4 * level**2 + 0 * well).reshape(-1, 4) / 300
    return table(following.reshape(-1, 4, 4), chances.reshape(-1, 4, 4), rewards, 0.9995)


def cash():
    """A balance of 3,000 levels that wanders, and 15 transfers at a fixed cost."""
    balance, transfer, flow = np.ogrid[:3000, -7:8, -20:21]
    chances = np.exp(-0.5 * (flow / 8) ** 2)
    cost = 0.001 * balance + 0.05 * (300 - balance).clip(0) + 5 * (transfer != 0)
    following = (balance + 60 * transfer + flow).clip(0, 2999)
    return table(following, chances / chances.sum(), -cost[..., 0], 0.999)


def cache():
    """Which of 12 pages are held, and which is asked for. One may be evicted."""
    held, asked, evicted, following = np.ogrid[: 2**12, :12, :12, :12]
    kept = held & ~(1 << evicted) | 1 << asked
    rewards = (held >> asked & 1) - 0.07 * np.bitwise_count(kept)
    popularity = 1 / np.arange(1, 13)
    following = (12 * kept + following).reshape(-1, 12, 12)
    return table(following, popularity / popularity.sum(), rewards.reshape(-1, 12), 0.98)


def polling():
    """A server that takes time to switch between two queues of 90."""
    first, second, at, switch, event = np.ogrid[:91, :91, :2, :2, :3]
    serves = (event == 2) & (switch == 0)
    now = (first + (event == 0) - serves * (at == 0)).clip(0, 90)
    then = (second + (event == 1) - serves * (at == 1)).clip(0, 90)
    following = (now * 91 + then) * 2 + (at ^ (switch * (event == 2)))
    rewards = -(first + 1.5 * second + 0 * at + 3 * switch).reshape(-1, 2)
    return table(following.reshape(-1, 2, 3), [0.25, 0.2, 0.55], rewards, 0.999)


TUNED_ON = [inventory, engine, local, two_queues, dense, growth, random, slippery_grid]
TUNED_ON += [three_queues, service_rate, deterministic, shuffled, machines, forest, job_search]
TUNED_ON += [seasons, two_successors, reservoir, ring, admission, savings]
TUNED_ON += [tandem, heavy_routing, scheduling]
HELD_OUT = [fishery, epidemic, cash, cache, polling]
