"""A `Problem` from its definition to its answer."""

import csv
import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from edp_gym import (
    Interval,
    ModelError,
    ModelWarning,
    Problem,
    as_env,
    as_model,
    policy_values,
    solve,
    write_policy,
)
from edp_gym.agents import EVI, Agent, GridEVI, MaskablePPO, PolicyIteration, PooledEVI, QLearning
from problems import noise_floor, solve_by_lp

GAMMA = 0.9


def trade(state, move, rng):
    """The demand's distribution, and the number of draws, depend on the state."""
    sold = rng.binomial(state.stock + move, 0.5 if state.mood < 0 else 0.8)
    mood = -state.mood if sold and rng.random() < 0.25 else state.mood
    return (state.stock + move - sold, mood), 3 * sold - move - 0.1 * move**2


def fits(state, move):
    return 0 <= state.stock + move <= 4


STATES = {"stock": range(5), "mood": range(-1, 2, 2)}
SHOP = Problem(trade, STATES, range(-2, 3), feasible=fits, reward_range=(-3, 14))


@pytest.fixture(scope="module")
def optimum():
    """From a table that is written out by hand."""
    states = list(itertools.product(*STATES.values()))
    chances, rewards = np.zeros((10, 5, 10)), np.full((10, 5), -1e3)
    for (k, (stock, mood)), move in itertools.product(enumerate(states), range(-2, 3)):
        if 0 <= stock + move <= 4:
            distribution = stats.binom(stock + move, 0.5 if mood < 0 else 0.8)
            rewards[k, move + 2] = 3 * distribution.mean() - move - 0.1 * move**2
            for sold, flip in itertools.product(range(stock + move + 1), (1, -1)):
                to = states.index((stock + move - sold, flip * mood if sold else mood))
                chances[k, move + 2, to] += distribution.pmf(sold) * (0.75 if flip == 1 else 0.25)
    return dict(zip(states, solve_by_lp(chances, rewards, GAMMA), strict=True))


@pytest.fixture(scope="module")
def solved():
    return PolicyIteration(SHOP, gamma=GAMMA).learn()


def test_the_exact_solvers_need_no_probabilities(solved, optimum):
    assert {state: solved.value(state) for state in optimum} == pytest.approx(optimum)
    assert as_model(SHOP).compiled


def test_sampling_agents_come_near(optimum):
    values = np.array(list(optimum.values()))
    for kind, noise in itertools.product((EVI, PooledEVI), ("iid", "stratified")):
        agent = kind(SHOP, gamma=GAMMA, seed=0, n=400, noise=noise).learn()
        assert agent.values == pytest.approx(values, abs=noise_floor(GAMMA, 4, 400))
    learnt = QLearning(SHOP, gamma=GAMMA, seed=0).learn()
    assert policy_values(SHOP, learnt, gamma=GAMMA) == pytest.approx(values, rel=0.02)
    proof = solve(SHOP, gamma=GAMMA, epsilon=3, seed=0).certificate
    assert (proof.lower <= values).all()
    assert (values <= proof.upper).all()


def test_answers_are_in_the_users_terms(solved, tmp_path):
    frame = solved.to_frame()
    assert list(frame) == ["stock", "mood", "move", "value"]
    assert frame.move.max() == 2
    assert solved.predict({"mood": 1, "stock": 0})[0] == solved.predict((0, 1))[0] == 2
    solved.save(tmp_path / "agent.npz")
    assert Agent.load(tmp_path / "agent.npz").to_frame().equals(frame)
    write_policy(solved, tmp_path / "policy.csv")
    with (tmp_path / "policy.csv").open(encoding="utf-8-sig") as file:
        assert [int(row["mood"]) for row in csv.DictReader(file)] == frame.mood.tolist()
    policy, values = solved.plot(x="mood").axes[:2]
    assert (policy.get_xlabel(), policy.get_ylabel()) == ("mood", "stock")
    assert (policy.get_title(), values.get_title()) == ("move", "value")
    line = solved.plot(mood=1).axes[0].lines[0]
    assert line.get_ydata().tolist() == frame.move[frame.mood == 1].tolist()
    with pytest.raises(ModelError, match="Did you mean 'stock'"):
        solved.plot(x="stok")


def test_the_env_runs_the_same_step_with_numpys_generator(solved, optimum):
    env, returns = as_env(SHOP), []
    policy = {state: solved.predict(state)[0] for state in optimum}
    for seed in range(100):
        observation, _ = env.reset(seed=seed, options={"state": (2, -1)})
        returns.append(0)
        for t in range(70):
            observation, reward, *_ = env.step(policy[tuple(observation)])
            returns[-1] += GAMMA**t * reward
    assert np.mean(returns) == pytest.approx(optimum[2, -1], abs=4 * stats.sem(returns))


def test_sb3_gives_the_users_own_feasible_actions(optimum):
    agent = MaskablePPO(SHOP, gamma=GAMMA, seed=0, n_steps=64).learn(64)
    assert all(0 <= state[0] + agent.predict(state)[0] <= 4 for state in optimum)
    assert len(agent.to_frame()) == 10


def hop(place, action, rng):
    if place >= 3 * 10**11:
        return None, 1, True
    return place + 10**11 * (rng.random() < 0.5), 0


def test_only_the_states_that_can_be_reached_are_numbered():
    agent = PolicyIteration(Problem(hop, range(10**12), range(1), start=7), gamma=0.5).learn()
    assert agent.to_frame().place.tolist() == [7 + k * 10**11 for k in range(4)]
    assert agent.values == pytest.approx([1 / 27, 1 / 9, 1 / 3, 1])
    assert agent.time_at_edges() == {"place": (0, 0)}
    with pytest.raises(ModelError, match="No episode from start reaches place 8"):
        agent.predict(8)


def test_time_at_the_edges_is_that_of_the_stationary_law():
    def queue(jobs, action, rng):
        return min(jobs + 1, 2) if rng.random() < 1 / 3 else max(jobs - 1, 0), 0

    agent = QLearning(Problem(queue, range(3), range(1)), gamma=0.999)
    assert agent.time_at_edges()["jobs"] == pytest.approx((4 / 7, 1 / 7), abs=0.01)


def test_a_grid_takes_intervals():
    """Stop for the offer, or draw another. The threshold solves c = γ·(1 + c²)/2."""

    def search(state, stop, rng):
        return (rng.random(),), state.offer * stop, stop == 1

    agent = GridEVI(Problem(search, {"offer": Interval(0, 1)}, range(2)), gamma=GAMMA, seed=0)
    threshold = (1 - np.sqrt(1 - GAMMA**2)) / GAMMA
    assert agent.learn().value((0.1,)) == pytest.approx(threshold, abs=0.002)
    assert [agent.predict((threshold + by,))[0] for by in (-0.02, 0.02)] == [0, 1]
    assert agent.plot().axes[0].get_xlabel() == "offer"
    with pytest.raises(ModelError, match="offer is an Interval"):
        EVI(agent._simulated_problem)


def overflowing(state, order, rng):
    return (state.stock + state.arriving * (order == 3), order), 0


def test_errors_speak_the_users_names():
    problem = Problem(overflowing, {"stock": range(31), "arriving": range(6)}, range(4))
    with pytest.raises(ModelError, match=r"stock would be 3\d, outside range\(31\), from stock="):
        EVI(problem).learn(iterations=1)
    env = as_env(problem)
    env.reset(options={"state": (29, 5)})
    with pytest.raises(ModelError) as error:
        env.step(3)
    assert str(error.value) == (
        "stock would be 34, outside range(31), from stock=29, arriving=5 with order 3. Widen it, "
        "or clip it."
    )


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda s, a, rng: (s, np.nan), "finite number"),
        (lambda s, a, rng: s.x, "must return"),
        (lambda s, a, rng: ((s.x,), 0), r"a tuple \(x, y\)"),
        (lambda s, a, rng: ((0.5, 0), 0), "x would be 0.5"),
        (lambda s, a, rng: (s, rng.pareto(2)), "calls pareto, whose outcomes are not enumerated"),
        (lambda s, a, rng: (s, rng.poisson(2, size=3)), "must be a finite number"),
        (lambda s, a, rng: (s, rng.poisson(-1)), "lam < 0"),
        (lambda s, a, rng: (s, np.random.rand()), "randomness from rng"),  # noqa: NPY002
        (lambda s, a, rng: (s, rng.normal()), "continuous distribution. Use an agent that samples"),
        (lambda s, a, rng: (s, rng.random()), "used as a number"),
        (lambda s, a: (s, 0), r"function of \(state, action, rng\)"),
    ],
)
def test_a_fault_of_the_step_is_named(step, words):
    with pytest.raises(ModelError, match=words):
        PolicyIteration(Problem(step, {"x": range(2), "y": range(2)}, range(2))).learn()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"states": 5}, r"Write range\(5\)"),
        ({"states": {"a b": range(2)}}, "Rename it"),
        ({"states": range(0)}, "empty"),
        ({"start": 9}, r"outside range\(3\)"),
        ({"states": Interval(0, np.inf)}, "Give start"),
        ({"states": [range(1000)] * 9}, "too many"),
        ({"feasible": lambda s, a: False}, "no feasible action"),
    ],
)
def test_a_fault_of_the_definition_is_named(arguments, words):
    arguments = {"states": range(3), "actions": range(2)} | arguments
    with pytest.raises(ModelError, match=words), warnings.catch_warnings(action="ignore"):
        EVI(Problem(lambda s, a, rng: (s, 0), **arguments)).learn(iterations=1)


def test_too_many_paths_are_refused():
    def step(state, action, rng):
        return state, rng.integers(10**5) + rng.integers(10**5)

    with pytest.raises(ModelError, match=r"outcomes of the draws. Use an agent that samples"):
        PolicyIteration(Problem(step, range(2), range(2)))


def test_a_step_that_cannot_be_compiled_runs_and_the_warning_has_its_line():
    def step(state, action, rng):
        paid = stats.norm.cdf(0) * rng.integers(3)
        return state, paid

    with pytest.warns(ModelWarning, match=r"runs in Python.*test_problem.py, line \d+"):
        agent = PolicyIteration(Problem(step, range(2), range(1)), gamma=0.5).learn()
    assert agent.values == pytest.approx([1, 1])


def test_the_commands_take_a_problem_from_a_file(cli):
    Path("shop.py").write_text(
        "import gymnasium, edp_gym\nshop = gymnasium.make('edp/LostSales-v0').unwrapped.problem"
    )
    result = cli("compare --env shop.py:shop --agent mpi --agent evi --seeds 1 --jobs 2 --out s")
    assert result.status == 0, result.err
    assert "Time at the edge of a range: stock=0" in result.out
    [run] = Path("s").glob("*/evi/seed-0")
    assert (run / "policy.png").read_bytes().startswith(b"\x89PNG")
    assert any(b"\x89PNG" in path.read_bytes() for path in run.glob("events.*"))
    assert cli(f"evaluate {run} --policy policy.csv --json").json["policy_error"] < 0.01
    header = Path("policy.csv").read_text(encoding="utf-8-sig").splitlines()[0]
    assert header == "stock,pipeline[0],order,value"


@pytest.mark.parametrize("spread", [1, 10**9], ids=["direct", "hashed"])
def test_sweeps_over_reachable_states_are_compiled(spread):
    def step(state, action, rng):
        return (state.x + spread * (action + rng.integers(2))) % (5 * spread), float(state.x == 0)

    problem = Problem(step, {"x": range(6 * spread)}, range(2), start=0)
    agent = EVI(problem, n=2, noise="stratified", gamma=0.5, seed=0).learn(iterations=40)
    exact = PolicyIteration(problem, gamma=0.5).learn()
    assert agent.model.compiled
    assert agent.values == pytest.approx(exact.values)
    assert len(exact.values) == 5


def test_solve_compiles_nothing_for_a_small_problem_and_keeps_no_stale_table(optimum, monkeypatch):
    prices = {"sale": 1.0}

    def step(state, move, rng):  # no fingerprint sees through `eval`
        following, reward = trade(state, move, rng)
        return following, reward * eval("prices['sale']", None, {"prices": prices})

    problem = Problem(trade, STATES, range(-2, 3), feasible=fits, start=(0, 1))
    with monkeypatch.context() as patch:
        for module in ("runtime.fallback", "models.step_model"):
            patch.setattr(f"edp_gym.{module}.fuse", lambda kernel: pytest.fail("compiled"))
        agent = solve(problem, gamma=GAMMA, verbose=False)
        agent.plot()
    assert agent.value((0, 1)) == pytest.approx(optimum[0, 1])
    problem = Problem(step, STATES, range(-2, 3), feasible=fits)
    for prices["sale"] in (1.0, 2.0):
        agent = solve(problem, gamma=GAMMA, verbose=False)
        assert agent.value((0, 1)) == pytest.approx(prices["sale"] * optimum[0, 1])


def test_a_problem_that_only_looks_small_is_compiled_after_all():
    def step(state, action, rng):
        return (state + 1) % 200, rng.integers(100_000) if state == 77 else 0

    agent = solve(Problem(step, range(200), range(1)), average=True, verbose=False)
    assert agent.gain == pytest.approx(49_999.5 / 200)
