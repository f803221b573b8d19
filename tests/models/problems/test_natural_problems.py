"""Problems written as a newcomer would, each held to an answer that is computed without us."""

import enum
import functools
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import edp_gym
from edp_gym import Array, Interval, ModelError, Problem, as_env, certify, policy_values
from edp_gym.agents import (
    EVI,
    PPO,
    Agent,
    AsyncEVI,
    CertifiedEVI,
    FittedEVI,
    GridEVI,
    ModifiedPolicyIteration,
    PolicyIteration,
    PooledEVI,
    QLearning,
)
from edp_gym.errors import ModelWarning
from edp_gym.experiments.loading import find_agent

solve = functools.partial(edp_gym.solve, verbose=False, seed=0)


def iterate(outcomes, states, actions, gamma):
    """Value iteration, where `outcomes(s, a)` lists (probability, next state, reward)."""
    states, actions = list(states), list(actions)
    moves, paid = (
        np.zeros((len(states), len(actions), len(states))),
        np.zeros((len(states), len(actions))),
    )
    for (i, s), (j, a) in itertools.product(enumerate(states), enumerate(actions)):
        paid[i, j] = 0 if (found := list(outcomes(s, a))) else -np.inf
        for p, following, reward in found:
            moves[i, j, states.index(following)] += p
            paid[i, j] += p * reward
    values = np.zeros(len(states))
    for _ in range(int(30 / (1 - gamma))):
        values = (q := paid + gamma * moves @ values).max(axis=1)
    return {s: (v, actions[k]) for s, v, k in zip(states, values, q.argmax(axis=1), strict=True)}


class Act(enum.Enum):
    RUN, REPAIR = "run", "repair"


CONDITIONS = ["good", "worn", "broken"]
WEAR = {"good": [0.7, 0.25, 0.05], "worn": [0, 0.6, 0.4], "broken": [0, 0, 1]}
INCOME = {"good": 10, "worn": 6, "broken": 0}


def maintain(condition, act, rng):
    if act is Act.REPAIR:
        return "good", -12, {"repairs": 1}
    return rng.choice(CONDITIONS, p=WEAR[condition]), INCOME[condition], {"repairs": 0}


def test_maintenance_with_labels(tmp_path):
    def outcomes(s, a):
        worn = zip(WEAR[s], CONDITIONS, [INCOME[s]] * 3, strict=True)
        return [(1, "good", -12)] if a is Act.REPAIR else worn

    known, machine = iterate(outcomes, CONDITIONS, Act, 0.9), Problem(maintain, CONDITIONS, Act)
    solve(machine, gamma=0.9).save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    for condition, (value, act) in known.items():
        assert agent.predict(condition)[0] is act
        assert agent.value(condition) == pytest.approx(value)
    frame, acts = agent.to_frame(), [act for _, act in known.values()]
    assert (list(frame.condition), list(frame.act)) == (CONDITIONS, acts)
    assert list(agent.predict(CONDITIONS)[0]) == list(agent.predict(frame)[0]) == acts
    panel = agent.plot().axes[0]
    assert [label.get_text() for label in panel.get_xticklabels()] == CONDITIONS
    assert [label.get_text() for label in panel.get_yticklabels()] == ["RUN", "REPAIR"]
    edp_gym.write_policy(agent, tmp_path / "policy.csv")
    assert "broken,REPAIR," in (tmp_path / "policy.csv").read_text()
    values = policy_values(machine, lambda condition: known[condition][1], gamma=0.9)
    assert values == pytest.approx([value for value, _ in known.values()])
    env = as_env(machine)
    observation, _ = env.reset(options={"state": "broken"})
    assert env.step(agent.predict(observation)[0])[::4] == (0, {"repairs": 1})
    with pytest.raises(ModelError, match=r"condition is 'new', which is not in \['good', 'worn'"):
        agent.predict("new")


MEANS = np.array([0.8, 0.4])


def replenish(stock, order, rng):
    stock += order
    net = stock - rng.poisson(MEANS)
    left, lost = np.maximum(net, 0), np.maximum(-net, 0).sum()
    return left, -(4 * order.any() + left.sum() + 6 * lost), {"lost": lost}


def test_joint_replenishment_with_arrays():
    chances = np.outer(*(stats.poisson(mean).pmf(range(16)) for mean in MEANS))

    def outcomes(s, a):
        for (i, j), p in np.ndenumerate(chances) if max(s[0] + a[0], s[1] + a[1]) < 4 else ():
            x, y = s[0] + a[0] - i, s[1] + a[1] - j
            left = max(x, 0), max(y, 0)
            yield p, left, -(4 * any(a) + sum(left) + 6 * (max(-x, 0) + max(-y, 0)))

    pairs, both = list(itertools.product(range(4), repeat=2)), Array(range(4), 2)
    known = iterate(outcomes, pairs, pairs, 0.9)
    shop = Problem(replenish, both, both, action_bounds=lambda stock: (0, 3 - stock))
    agent = ModifiedPolicyIteration(shop, gamma=0.9).learn()
    assert agent.model.compiled
    assert agent.values == pytest.approx([value for value, _ in known.values()])
    orders, _ = agent.predict(np.array(pairs))
    assert (orders.dtype, list(map(tuple, orders))) == (np.int64, [a for _, a in known.values()])
    env = pickle.loads(pickle.dumps(as_env(Problem(replenish, both, both, start=np.array([1, 0])))))
    observation, _ = env.reset(seed=0)
    env.step(np.array([1, 1]))
    assert list(observation) == [1, 0]
    env = as_env(shop)
    env.reset(options={"state": [3, 2]})
    assert np.flatnonzero(env.action_masks()).tolist() == [0, 1]
    assert env.step([2, 3])[4]["action"].tolist() == [0, 1]


def test_a_reservoir_resamples_its_months_history():
    months = np.arange(600) % 3
    history = pd.DataFrame(
        {"month": months, "inflow": np.random.default_rng(0).poisson(1 + months)}
    )
    inflows = {month: group.inflow for month, group in history.groupby("month")}

    def flow(state, release, inflow):
        level = min(state[1] - release + inflow, 5)
        return ((state[0] + 1) % 3, level), release**0.5

    def outcomes(s, a):
        shares = inflows[s[0]].value_counts(normalize=True).items()
        return [(p, *flow(s, a, inflow)) for inflow, p in shares if a <= s[1]]

    known = iterate(outcomes, itertools.product(range(3), range(6)), range(3), 0.9)

    def filtered(s, release, rng):
        return flow(s, release, rng.choice(history.loc[history.month == s.month, "inflow"]))

    def sampled(s, release, rng):
        return flow(s, release, inflows[s.month].sample(random_state=rng).item())

    def dam(step):
        states = {"month": range(3), "level": range(6)}
        return Problem(step, states, range(3), action_bounds=lambda s: (0, s.level))

    values = [value for value, _ in known.values()]
    agent = ModifiedPolicyIteration(dam(filtered), gamma=0.9).learn()
    assert agent.values == pytest.approx(values)
    assert agent.model.exact_work < 12 * agent.model.n_pairs  # of 200 values a month
    env = as_env(dam(sampled))
    levels = [
        env.reset(seed=k, options={"state": (0, 0)}) and env.step(0)[0][1] for k in range(200)
    ]
    assert np.mean(levels) == pytest.approx(inflows[0].clip(0, 5).mean(), abs=4 / 200**0.5)


def queue(random_clocks, instant=False):
    """Arrivals come at rate 3, and pay 5 if they are let in. Service is at rate 4."""

    def step(jobs, admit, rng):
        rate = 3 + 4 * (jobs > 0)
        hours = rng.exponential(1 / rate) if random_clocks else 1 / rate
        if rng.random() < 3 / rate:
            return jobs + admit, 5 * admit - 4 * jobs * hours, {"hours": hours}
        return jobs - 1, -4 * jobs * hours, {"hours": hours}

    return Problem(step, range(7), bool, start=0, duration="hours", feasible=lambda n, a: n + a < 7)


def threshold_gain(limit):
    """From the stationary distribution of an M/M/1 queue with this much room."""
    shares = 0.75 ** np.arange(limit + 1) / (0.75 ** np.arange(limit + 1)).sum()
    return 15 * (1 - shares[-1]) - 4 * shares @ np.arange(limit + 1)


def test_admission_to_a_queue_per_unit_of_time(tmp_path):
    limit = max(range(7), key=threshold_gain)
    best, exact = threshold_gain(limit), solve(queue(False), average=True)
    assert exact.gain == pytest.approx(best)
    assert exact.predict(list(range(7)))[0].tolist() == [n < limit for n in range(7)]
    assert policy_values(queue(False), lambda n: n < 1, average=True) == pytest.approx(
        threshold_gain(1)
    )
    clocks = queue(True)
    sampled = solve(clocks, average=True, max_samples=10**6)
    assert isinstance(sampled, PooledEVI)
    assert sampled.gain == pytest.approx(best, rel=0.02)
    assert sampled.policy.tolist() == exact.policy.tolist()
    assert abs(sampled.certificate.score - best) < 2 * sampled.certificate.margin < 0.1 * best
    sampled.save(tmp_path / "agent")
    assert Agent.load(tmp_path / "agent", clocks).learn(iterations=1).gain == pytest.approx(
        best, rel=0.02
    )
    fitted = FittedEVI(clocks, average=True, seed=0, width=16).learn(iterations=6)
    assert fitted.gain == pytest.approx(best, rel=0.15)

    def uniformised(s, a):
        """Discounted at a rate of 0.5. A step pays at its start what it is expected to."""
        rate = 3 + 4 * (s > 0)
        paid = (15 * a - 4 * s) / rate * (rate + 0.5) / 7.5
        moves = [(3 / 7, s + a, paid), (4 / 7, max(s - 1, 0), paid)]
        return moves * (s + a < 7)

    value = iterate(uniformised, range(7), (0, 1), 7 / 7.5)[0][0]
    agent = PooledEVI(clocks, gamma=np.exp(-0.5), n=2000, noise="stratified", seed=0).learn()
    assert agent.value(0) == pytest.approx(value, rel=0.01)
    found = certify(clocks, agent, seed=0, max_samples=10**6)
    assert abs(found.score - value) < 2 * found.margin < 0.1 * value


def test_a_discount_counts_time_and_a_step_may_take_none():
    def work(phase, job, rng):
        if phase == "choosing":
            return job, -1, {"days": 0}
        return "choosing", {"short": 3, "long": 12}[phase], {"days": 1 if phase == "short" else 5}

    jobs = Problem(work, ["choosing", "short", "long"], ["short", "long"], duration="days")
    agent = PolicyIteration(jobs, average=True).learn()
    assert (agent.gain, agent.predict("choosing")[0]) == (pytest.approx(11 / 5), "long")
    assert solve(jobs, gamma=0.5).value("choosing") == pytest.approx(11 / (1 - 0.5**5))
    idle = Problem(lambda s, a, rng: (0, 1, {"days": a}), range(1), range(2), duration="days")
    with pytest.raises(ModelError, match="take no time can follow one another for ever"):
        solve(idle, average=True)


@pytest.mark.parametrize(
    "name", sorted(set(edp_gym.registry.AGENTS) - {"fitted-evi", "fitted-epi"})
)
def test_no_agent_ignores_a_duration(name):
    slow = Problem(lambda s, a, rng: (0, 1.0, {"t": 2}), range(1), range(2), duration="t")
    kind, implied = find_agent(name)
    if name in ("vi", "pi", "mpi", "constrained-pi", "pooled-evi"):
        assert kind(slow, gamma=0.5).learn().value(0) == pytest.approx(1 / (1 - 0.25), rel=1e-5)
    else:
        with pytest.raises(ModelError):
            kind(slow, gamma=0.5, **implied)


def test_what_cannot_heed_a_duration_refuses():
    from gymnasium.wrappers import TransformReward

    for refused, cause in [
        (lambda: solve(queue(False), horizon=5), "A horizon counts steps"),
        (lambda: solve(queue(False), gamma=0.9, epsilon=1), "cannot allow for a duration"),
        (lambda: certify(queue(False), [0] * 7, gamma=0.9, epsilon=1), "no durations"),
        (
            lambda: solve(TransformReward(as_env(queue(False)), abs), gamma=0.5),
            "duration would be lost",
        ),
    ]:
        with pytest.raises(ModelError, match=cause):
            refused()


def bandit(pulls):
    def pull(counts, arm, rng):
        wins, losses = counts[2 * arm], counts[2 * arm + 1]
        won = rng.random() < (wins + 1) / (wins + losses + 2)
        counts[2 * arm + (not won)] += 1
        return counts, won

    return Problem(pull, Array(range(pulls + 1), 4), range(2), start=np.zeros(4, int))


def test_a_bayesian_bandit_needs_no_clipping(tmp_path):
    problem = bandit(30)
    agent = solve(problem, horizon=30)
    assert agent.certificate.at_start == pytest.approx((18.91987, 18.91987), abs=1e-5)
    agent.save(tmp_path / "agent")
    agent = Agent.load(tmp_path / "agent")
    assert agent.value([20, 0, 0, 9], t=29) == pytest.approx(21 / 22)
    assert agent.predict([0, 3, 1, 0], t=4)[0] == 1
    with pytest.raises(ModelError, match=r"reaches counts\[0\]=0, .* by time 0. Give the time"):
        agent.predict([0, 3, 1, 0])
    with pytest.raises(ModelError, match=r"would be 31, outside range\(31\)"):
        solve(problem, horizon=31)


PRICES = [19.99, 24.99, 34.99]


def season(start=8):
    def sell(stock, price, rng):
        sold = min(rng.binomial(3, 12 / price), stock)
        return stock - sold, price * sold

    return Problem(sell, range(9), PRICES, start=start, final_reward=lambda stock: 15 * stock)


@functools.cache
def revenue(stock, weeks, gamma=0.9):
    if not weeks:
        return 15 * stock, None
    return max(
        (
            sum(
                p * (price * min(k, stock) + gamma * revenue(max(stock - k, 0), weeks - 1)[0])
                for k, p in enumerate(stats.binom(3, 12 / price).pmf(range(4)))
            ),
            price,
        )
        for price in PRICES
    )


def test_seasonal_pricing_pays_the_salvage_value_on_every_route():
    problem, asked, (best, price) = season(), {"horizon": 3, "gamma": 0.9}, revenue(8, 3)
    exact = solve(problem, **asked)
    assert (exact.value(8), exact.predict(8)[0]) == (pytest.approx(best), price)
    assert (exact.value(4, t=3), exact.predict(2, 2)[0]) == (60, revenue(2, 1)[1])
    assert policy_values(problem, exact)[8] == pytest.approx(best)
    stratified = {"n": 500, "noise": "stratified"}
    for kind, settings, budget, error in [
        (EVI, stratified, None, 0.003),
        (AsyncEVI, stratified, None, 0.003),
        (PooledEVI, stratified, None, 0.003),
        (QLearning, {}, 300_000, 0.05),
    ]:
        agent = kind(problem, seed=0, **asked, **settings).learn(budget)
        assert agent.value(8) == pytest.approx(best, rel=error), kind
    proved = CertifiedEVI(problem, epsilon=5, reward_range=(0, 105), seed=0, **asked).learn()
    fitted = FittedEVI(problem, seed=0, width=16, **asked).learn(iterations=5)
    assert fitted.value(8) == pytest.approx(best, rel=0.03)
    for found in (
        proved.certificate,
        certify(problem, exact, values=fitted, seed=0, max_samples=10**5),
    ):
        assert best - 5 < found.at_start[0] <= best <= found.at_start[1] < best + 5
    with pytest.warns(ModelWarning, match="final_reward is never paid"):
        solve(problem, gamma=0.9)


def test_sb3_trains_on_listed_values_and_is_paid_the_final_reward():
    agent = PPO(season(), horizon=1, seed=0, n_steps=64, batch_size=64)
    agent.learn(64)
    assert agent.predict(8)[0] in PRICES
    assert agent._views[0].reset()[0] is not None
    assert agent._views[0].step(0)[1] >= 15 * 8


@pytest.mark.parametrize(
    ("domain", "value"),
    [
        ([0, 10, 50], 10),
        ([1, 2, 5], 2),
        (np.linspace(0, 1, 11), 1.0),
        (bool, True),
        (enum.IntEnum("Level", "LOW HIGH"), 1),
        (pd.Series(["a", "b"]), "b"),
        (
            {"mode": ["on", "off"], "dial": [0.5, 2.0], "x": Array(range(2), 2)},
            ("off", 2.0, (0, 1)),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*WARN:UserWarning")
def test_an_agent_and_the_env_agree_on_listed_values(domain, value):
    def same(a):
        return all(map(np.array_equal, a, value)) if isinstance(value, tuple) else a == value

    problem = Problem(lambda state, action, rng: (action, float(same(action))), domain, domain)
    check_env(env := as_env(problem), skip_render_check=True)
    agent = solve(problem, gamma=0.5)
    action, _ = agent.predict(env.reset(seed=0)[0])
    observation, reward, *_ = env.step(action)
    assert (same(action), reward, env.observation_space.contains(observation)) == (True, 1, True)
    assert agent.value(observation) == agent.value(value) == pytest.approx(2)
    assert len(agent.to_frame()) == len(env.action_masks()) == problem.states.size
    assert agent.plot().axes


def test_a_misspelt_label_is_warned_of():
    with pytest.warns(ModelWarning, match="tests for 'clam', .* Did you mean 'calm'"):
        Problem(lambda sea, a, rng: (sea, sea == "clam"), ["calm", "rough"], range(2))


def test_continuous_actions_keep_to_bounds_between_the_grids_nodes():
    narrow = Problem(
        lambda x, a, rng: (x, a),
        Interval(0, 1),
        Interval(0, 100),
        action_bounds=lambda x: (x, 2 * x),
    )
    agent = GridEVI(narrow, gamma=0.5, bins=11, n=1, seed=0).learn()
    assert agent.predict([0.4])[0] == pytest.approx([0.8])
    assert agent.value([0.4]) == pytest.approx(1.6, rel=1e-4)


@pytest.mark.parametrize(
    ("states", "complaint"),
    [
        (["a", 1], "all strings, all numbers or all of one Enum"),
        ([1.5, 1.5], "has 1.5 twice"),
        ([0, np.inf], "must be finite"),
        ({"a", "b"}, "write sorted"),
        ([range(2), 3], "a domain is a range"),
        (Array([range(2), ["a", "b"]]), "mixes labels and numbers"),
        (Array([range(2)] * 2, 2), "has one dimension"),
    ],
)
def test_a_malformed_domain_is_named(states, complaint):
    with pytest.raises(ModelError, match=complaint):
        Problem(lambda s, a, rng: (s, 0), states, range(2))


@pytest.mark.parametrize(
    ("result", "more", "complaint"),
    [
        ((("c", [0, 0]), 0), {}, r"mode would be 'c', which is not in \['a', 'b'\], from mode='a'"),
        ((("a", [0]), 0), {}, "x must be an array of 2, not"),
        ((("a", np.array([0, 0.5])), 0), {}, r"x\[1\] would be 0.5, which is not in range\(2\)"),
        ((("a", [0, 0]), np.ones(2)), {}, "Add up its entries"),
        ((("a", [0, 0]), 0, {}, True), {}, "then terminated if it has that, and then a dict"),
        ((("a", [0, 0]), 0, 2.5), {}, "give a metric in a dict"),
        ((("a", [0, 0]), 0, {"hour": 1}), {"duration": "hours"}, "Did you mean 'hour'"),
        ((("a", [0, 0]), 0, {"hours": -1}), {"duration": "hours"}, "would be -1.* at least 0"),
        ((("a", [0, 0]), 0), {"action_bounds": lambda s: 1}, r"must return \(low, high\)"),
        ((("a", [0, 0]), 0), {"action_bounds": lambda s: (1, 0)}, "no feasible action at mode='a'"),
    ],
)
def test_a_malformed_result_is_named(result, more, complaint):
    states = {"mode": ["a", "b"], "x": Array(range(2), 2)}
    problem = Problem(lambda s, a, rng: result, states, range(2), start=("a", [0, 0]), **more)
    with pytest.raises(ModelError, match=complaint):
        solve(problem, gamma=0.5)
