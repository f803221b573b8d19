"""Both bounds against the parts solved as one `Problem`, and the upper against linear programs."""

import functools
import runpy

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linprog

import edp_gym
from edp_gym import Array, Interval, ModelError, Problem, WeaklyCoupled, compare_policies, simulate
from edp_gym.agents import PPO, Agent, LagrangianRelaxation
from edp_gym.envs.fleet import LOSS, fleet

solve = functools.partial(edp_gym.solve, verbose=False, seed=0)
WEAR, OUTPUT, SIZES = (0.3, 0.5, 0.4), (10.0, 6.0, 14.0), (1, 1, 2)
CURES, QUITS = (0.0, 0.6, 0.95), 0.15


def machine(k, ends=False, **options):
    """Three levels of wear, and three of effort, which take crews and spares."""

    def step(level, effort, rng):
        worn, cured = min(level + (rng.random() < WEAR[k]), 2), rng.random() < CURES[effort]
        uses = {"crews": effort * SIZES[k], "spares": min(effort, 1)}
        over = ends and rng.random() < QUITS
        return 0 if cured else worn, OUTPUT[k] * (1 - level / 2) - effort, over, uses

    return Problem(step, range(3), range(3), start=k, **options)


def as_one(each_step, in_total, ends):
    """Level 3 is for a machine that has quit."""
    crews, spares = each_step.get("crews", 99), in_total.get("spares", 0)
    sizes, counted = np.array(SIZES), int(bool(in_total))

    def step(state, efforts, rng):
        levels, reward = state.levels.copy(), 0.0
        for k in range(3):
            if levels[k] < 3:
                reward += OUTPUT[k] * (1 - levels[k] / 2) - efforts[k]
                worn = min(levels[k] + (rng.random() < WEAR[k]), 2)
                levels[k] = 0 if rng.random() < CURES[efforts[k]] else worn
                levels[k] = 3 if ends and rng.random() < QUITS else levels[k]
        return (levels, state.left - counted * (efforts > 0).sum()), reward, (levels == 3).all()

    def feasible(state, efforts):
        return (efforts * sizes).sum() <= crews and counted * (efforts > 0).sum() <= state.left

    states = {"levels": Array(range(4), 3), "left": range(spares + 1)}
    return Problem(step, states, Array(range(3), 3), start=([0, 1, 2], spares), feasible=feasible)


def linear_program(each_step, in_total, ends, gamma=1, horizon=None, average=False):
    """Over each machine's occupancy measure, by time under a horizon."""
    moves, times = np.zeros((3, 3, 3, 3)), horizon or 1
    for k, level, effort in np.ndindex(3, 3, 3):
        for reached, chance in (min(level + 1, 2), WEAR[k]), (level, 1 - WEAR[k]):
            moves[k, level, effort, reached] += chance * (1 - CURES[effort])
        moves[k, level, effort, 0] += CURES[effort]
    moves *= 1 - QUITS * ends
    k, level, effort = np.indices((3, 3, 3))
    flow, starts = np.zeros((times, 3, 3, times, 3, 3, 3)), np.zeros((times, 3, 3))
    for t, m, s in np.ndindex(times, 3, 3):
        flow[t, m, s, t, m, s] += 1
        flow[t, m, s, max(t - 1, 0), m] -= moves[m, :, :, s] * (t > 0 if horizon else gamma)
        starts[t, m, s] = (t, s) == (0, m)
        if average and s == m:
            flow[t, m, s, t, m] = 1
    rows, limits = [], []
    for t in range(times * bool(each_step)):
        rows.append(np.multiply.outer(np.arange(times) == t, effort * np.take(SIZES, k)))
        limits.append(each_step["crews"] / (1 if horizon or average else 1 - gamma))
    if in_total:
        rows.append(np.multiply.outer(np.ones(times), effort > 0))
        limits.append(in_total["spares"])
    rewards = np.multiply.outer(
        gamma ** np.arange(times), np.take(OUTPUT, k) * (1 - level / 2) - effort
    )
    constraints = (
        np.reshape(rows, (len(rows), -1)),
        limits,
        flow.reshape(times * 9, -1),
        starts.ravel(),
    )
    return -linprog(-rewards.ravel(), *constraints).fun


CREWS, SPARES = {"crews": 2}, {"spares": 4}
CASES = [
    (CREWS, {}, False, {"average": True}),
    (CREWS, {}, False, {"gamma": 0.9}),
    (CREWS, {}, True, {"gamma": 0.9}),
    (CREWS, {}, False, {"horizon": 8}),
    (CREWS, {}, True, {"gamma": 1}),
    ({}, SPARES, False, {"horizon": 8}),
    ({}, SPARES, False, {"gamma": 0.8}),
    ({}, SPARES, True, {"gamma": 1}),
    (CREWS, SPARES, False, {"horizon": 8}),
    (CREWS, SPARES, True, {"horizon": 8, "gamma": 0.9}),
    (CREWS, SPARES, False, {"gamma": 0.8}),
]


@pytest.mark.parametrize(("each_step", "in_total", "ends", "asked"), CASES)
def test_three_parts_against_one_problem_and_a_linear_program(each_step, in_total, ends, asked):
    parts = [machine(k, ends) for k in range(3)]
    coupled = WeaklyCoupled(parts, each_step=each_step, in_total=in_total)
    agent = solve(coupled, delta=1e-3, **asked)
    whole, (low, high) = as_one(each_step, in_total, ends), agent.certificate.at_start
    best = solve(whole, **asked)

    def rule(state, t=0):
        more = [state.left] * len(in_total) + [state.levels == 3] * ends
        efforts = agent.predict([*np.minimum(state.levels, 2), *more], t=t)[0]
        return efforts * (state.levels < 3)

    timed = (lambda state, t: rule(state, t)) if "horizon" in asked else (lambda state: rule(state))
    earned = edp_gym.policy_values(whole, timed, **asked)[best.model.start.argmax()]
    optimum = best.certificate.at_start[0]
    assert agent.certificate.score == pytest.approx(earned, abs=agent.certificate.margin)
    assert low <= optimum <= high
    assert earned > 0.93 * optimum
    unpriced = asked == {"gamma": 1} and each_step
    program = linear_program(
        {"crews": 1e9} if unpriced else each_step,
        in_total,
        ends,
        **asked | {"gamma": 1 - 1e-12} if unpriced else asked,
    )
    if "horizon" not in asked and asked.get("gamma", 1) < 1:
        # That program keeps the limits in a discounted sum. This one keeps them at each time.
        assert high <= program * (1 + 1e-5)
        program = linear_program(each_step, in_total, ends, asked["gamma"], horizon=200) - 1e-6
        assert high == pytest.approx(program, rel=5e-3)
    else:
        assert high == pytest.approx(program, rel=1e-5)
    assert high >= program - 1e-9


@pytest.fixture(scope="module")
def dispatcher():
    return solve(fleet(12, 3), average=True)


def test_the_fleet(dispatcher):
    low, high = dispatcher.certificate.at_start
    assert high == pytest.approx(-210.47, abs=0.005)
    assert low > -217
    assert dispatcher.prices["crews"] > 0


def test_a_planner_can_run_the_policy_from_its_list(dispatcher):
    frame = dispatcher.to_frame()
    assert list(frame) == ["part", "level", "repair", "crews", "priority"]
    priorities = frame.pivot(index="part", columns="level", values="priority")
    for levels in np.random.default_rng(0).integers(5, size=(50, 12)):
        urgent = pd.Series(priorities.to_numpy()[range(12), levels]).nlargest(3)
        assert set(urgent[urgent > 0].index) == set(np.flatnonzero(dispatcher.predict(levels)[0]))
    assert dispatcher.plot().axes[0].images[0].get_array().shape == (12, 5)


def test_the_parts_own_steps_earn_the_score_and_keep_the_limit(dispatcher):
    paths = simulate(fleet(12, 3), dispatcher, steps=300, paths=20, seed=0)
    means = paths[paths.t >= 50].groupby("path").reward.mean()
    assert means.mean() == pytest.approx(dispatcher.certificate.score, abs=4 * means.sem())
    assert paths.crews.max() == 3


def test_a_rule_is_compared_and_certified(dispatcher):
    outputs = np.random.default_rng(1).uniform(50, 200, 24)[12:].round()

    def worst_first(levels):
        losses = outputs * np.take(LOSS, levels) * (levels >= 2)
        return (np.argsort(np.argsort(-losses)) < 3) & (losses > 0)

    comparison = compare_policies(fleet(12, 3), dispatcher, worst_first, seed=0)
    assert comparison.scores[1] == pytest.approx(-232.77, abs=1)  # by a simulator of its own
    assert 15 < comparison.interval[0] < comparison.interval[1] < 19
    low, high = edp_gym.certify(fleet(12, 3), worst_first, average=True, seed=0).at_start
    assert (low, high) == pytest.approx((-232.77, -210.47), abs=1.5)


def product(mean, price, bulk, most=12):
    def step(stock, order, rng):
        sold = min(stock + order, rng.poisson(mean))
        return (
            stock + order - sold,
            price * sold - order - 3 * (order > 0),
            {"space": bulk * (stock + order)},
        )

    return Problem(
        step,
        range(most + 1),
        range(most + 1),
        start=0,
        feasible=lambda stock, order: stock + order <= most,
    )


def test_products_that_share_space_take_many_amounts_and_are_enumerated_exactly():
    products = [product(2 + k % 3, 3 + k % 4, 1 + k % 2 / 2) for k in range(24)]
    agent = solve(WeaklyCoupled(products, each_step={"space": 120}), average=True)
    assert agent.model.parts.kinds.max() + 1 == 12
    assert agent.certificate.gap < 0.02 * agent.bound
    paths = simulate(WeaklyCoupled(products, each_step={"space": 120}), agent, steps=100, seed=0)
    assert 110 < paths.space.max() <= 120
    newsvendor = WeaklyCoupled([product(4, 5, 1)] * 2, each_step={"space": 10})
    sales = stats.poisson(4).sf(np.arange(5)).sum()
    assert solve(newsvendor, horizon=1).certificate.at_start == pytest.approx(
        [2 * (5 * sales - 8)] * 2, rel=1e-4
    )


def pump():
    def step(state, mode, rng):
        is_wet = rng.random() < (0.2 if mode == "drain" else 0.7)
        age = min(state.age + 1, 20) // 10 * 10 if state.age else 10
        return (
            ("wet" if is_wet else "dry", age),
            -4 * (state.floor == "wet"),
            {"crews": mode == "drain"},
        )

    return Problem(step, {"floor": ["dry", "wet"], "age": range(0, 21, 10)}, ["idle", "drain"])


@pytest.mark.parametrize("asked", [{"gamma": 0.9}, {"horizon": 4}])
def test_unlike_parts_in_the_users_values_are_saved_and_exported(asked, tmp_path):
    mixed = WeaklyCoupled(
        [machine(0), pump(), machine(2)], each_step={"crews": 2}, in_total={"crews": 5}
    )
    solve(mixed, **asked).save(tmp_path / "agent.npz")
    agent, time = Agent.load(tmp_path / "agent.npz"), [1] * ("horizon" in asked)
    assert agent.predict([2, ("wet", 0), 2, 0], t=0)[0] == (0, "idle", 0)
    assert list(agent.prices) == ["crews", "crews in total"]
    agent.export(tmp_path / "policy.py")
    policy = runpy.run_path(str(tmp_path / "policy.py"))["policy"]
    for first, wet, last, left in np.ndindex(3, 2, 3, 6):
        state = [first, (("dry", "wet")[wet], 10), last, left]
        assert policy(state, *time) == agent.predict(state, t=1)[0]
    agent.export(tmp_path / "policy.csv")
    frame = pd.read_csv(tmp_path / "policy.csv")
    assert set(frame[frame.part == 1].floor) == {"dry", "wet"}
    assert len(agent.plot().axes) == 4
    assert Agent.load(tmp_path / "agent.npz", mixed).learn().bound == agent.bound
    with pytest.raises(ModelError, match="other parts or limits"):
        Agent.load(
            tmp_path / "agent.npz",
            WeaklyCoupled(mixed.parts, each_step={"crews": 1}, in_total={"crews": 5}),
        )
    assert (
        compare_policies(
            mixed, agent, lambda state: [0, "idle", state[1].age // 20], seed=0, max_samples=3000
        ).interval[0]
        > 0
    )


def test_the_price_follows_what_is_left():
    def step(offer, accept, rng):
        return rng.integers(1, 5), accept * offer, {"seats": accept}

    seats = WeaklyCoupled([Problem(step, range(1, 5), range(2))] * 5, in_total={"seats": 30})
    agent = solve(seats, horizon=20)
    accepted = [agent.predict([1, 2, 3, 4, 4, left], t=10)[0].sum() for left in (1, 17, 30)]
    assert accepted[0] <= 1 < accepted[1] < accepted[2]
    assert agent.certificate.gap < 0.03 * agent.bound


@pytest.mark.parametrize(("gamma", "stock"), [(0.9, 40), (0.99, 400)])
def test_under_a_discount_a_stock_is_not_hoarded(gamma, stock):
    def step(offer, accept, rng):
        return rng.integers(5, 8), accept * offer, {"seats": accept}

    seats = WeaklyCoupled([Problem(step, range(5, 8), range(2))] * 5, in_total={"seats": stock})
    agent = solve(seats, gamma=gamma)
    assert agent.certificate.gap < 0.03 * agent.bound


def test_what_later_steps_must_use_is_kept_in_reserve():
    """A part that has started must go on, and takes a unit in each step until the end."""

    def step(running, run, rng):
        return run, 10 * (run > running), {"fuel": run}

    part = Problem(step, range(2), range(2), start=0, feasible=lambda running, run: run >= running)
    engines = WeaklyCoupled([part] * 3, in_total={"fuel": 2})
    agent = solve(engines, horizon=5)
    assert simulate(engines, agent, steps=5).fuel.sum() <= 2
    assert agent.certificate.at_start[1] == pytest.approx(20, rel=1e-5)


def test_final_rewards_count_in_the_bound_the_score_and_the_paths():
    part = Problem(
        lambda s, a, rng: (a, 0, {"use": a}),
        range(2),
        range(2),
        start=0,
        final_reward=lambda s: 7 * s,
    )
    parts = WeaklyCoupled([part] * 4, each_step={"use": 3})
    agent = solve(parts, horizon=2)
    assert agent.certificate.at_start == pytest.approx((21, 21), rel=1e-4)
    assert simulate(parts, agent, steps=2).final_reward.tolist() == [0, 21]


def test_a_changed_part_is_solved_anew():
    prize = [1.0]
    part = Problem(lambda s, a, rng: (0, prize[0] * a, {"use": a}), range(1), range(2))
    agent = LagrangianRelaxation(WeaklyCoupled([part] * 3, each_step={"use": 2}), average=True)
    assert agent.learn().bound == pytest.approx(2)
    prize[0] = 5.0
    assert agent.learn().bound == pytest.approx(10)


def test_the_env_keeps_the_limit_and_serves_sb3_and_the_commands(cli):
    env = gym.make("edp/Fleet-v0")
    env.reset(seed=0)
    info = env.step(np.ones(12, int))[-1]
    assert (info["crews"], info["action"].tolist()) == (3, [1] * 3 + [0] * 9)
    agent = PPO(env, gamma=0.9, seed=0, n_steps=64).learn(64)
    low, high = edp_gym.certify(env, agent, seed=0, max_samples=5000).at_start
    assert low < high == pytest.approx(solve(env, gamma=0.9).bound)
    result = cli("solve --env edp/Fleet-v0 --average --out solved --json")
    assert result.json["at_start"][1] == pytest.approx(-210.47, abs=0.005)
    assert {"table", "module", "page"} <= {name for name, path in result.json.items() if path}
    result = cli("train --env edp/Fleet-v0 --agent lagrangian --average --json")
    assert result.json["return"] == pytest.approx(-215.9, abs=1.5)


def using(use, states=range(2), **options):
    return Problem(lambda s, a, rng: (s, a, {"crews": use(a, rng)}), states, range(2), **options)


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (lambda: "pump", "Part 1 is 'pump'"),
        (lambda: using(lambda a, rng: a, Interval(0, 1)), "Part 1 cannot be enumerated.*Interval"),
        (
            lambda: Problem(lambda s, a, rng: (0, rng.normal(), {"crews": a}), range(1), range(2)),
            "Part 1: It cannot be enumerated.*continuous",
        ),
        (lambda: using(lambda a, rng: a, range(10**9)), "Part 1: .*too many states"),
        (lambda: product(2, 3, 1), "Part 1: It does not report the limit 'crews'.*space"),
        (lambda: using(lambda a, rng: a * rng.integers(2)), "Part 1: .*'crews' is random"),
        (lambda: using(lambda a, rng: rng.integers(3), range(999)), "Part 1: .*is random"),
        (lambda: using(lambda a, rng: rng.random() < 1e-7, range(999)), "Part 1: .*is random"),
        (lambda: using(lambda a, rng: "two"), "Part 1: The metric 'crews' is 'two'"),
        (lambda: using(lambda a, rng: 3 + a), "most frugal actions may use 3 of 'crews'.*Part 1"),
        (lambda: using(lambda a, rng: a, feasible=lambda s, a: s), "Part 1: .*no feasible action"),
    ],
)
def test_a_bad_part_is_named(part, words):
    with pytest.raises(ModelError, match=words):
        solve(WeaklyCoupled([machine(0), part()], each_step=CREWS), gamma=0.9)


def test_limits_that_make_no_sense_are_refused():
    with pytest.raises(ModelError, match="Give a limit"):
        WeaklyCoupled([machine(0)])
    with pytest.raises(ModelError, match="limit in total is spent"):
        solve(WeaklyCoupled([machine(0)], in_total=SPARES), average=True)
    with pytest.raises(ModelError, match="may use any amount of 'crews' in total"):
        solve(WeaklyCoupled([using(lambda a, rng: 1 + a)], in_total=CREWS), gamma=0.9)
    with pytest.raises(ModelError, match=r"state\[1\] is 7"):
        solve(fleet(2, 1), gamma=0.9).predict([0, 7])


def test_the_commands(cli):
    common = "--env edp/Fleet-v0 --env-arg machines=3 --average --json"
    solved, trained = cli(f"solve {common} --out out"), cli(f"train {common} --agent lagrangian")
    assert (solved.status, trained.status) == (0, 0)
    assert trained.json["return"] == pytest.approx(solved.json["return"], rel=0.02)
