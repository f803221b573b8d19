import os
import time

import numpy as np
import psutil
import pytest

from edp_gym import Interval, ModelError, ModelWarning, Problem, Simulator, solve, use_workers
from edp_gym.agents import EVI, FittedEPI, PooledEVI
from problems import Forest, HookedForest, forest_step
from studies import results, write_study


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    from distributed import LocalCluster

    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=1,
        scheduler_kwargs=private,
        local_directory=tmp_path_factory.mktemp("dask"),
        silence_logs=50,
    ) as cluster:
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [s for process in family for s in process.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        yield cluster.scheduler_address


def test_a_study_has_the_same_results_anywhere_even_if_a_worker_is_killed(cli, tmp_path, scheduler):
    fuse = write_study(tmp_path, after=9000)
    assert cli("compare study.toml --out serial").status == 0
    for name, flag in [("local", "--jobs 2"), ("dask", f"--scheduler {scheduler}")]:
        fuse.mkdir()
        result = cli(f"compare study.toml --out {name} {flag}")
        assert result.status == 0, result.err
        assert not fuse.exists()
        assert results(name) == results("serial")


def slow_forest(fuse, home):
    def step(age, cut, w):
        if os.getpid() != home and fuse.exists():
            fuse.rmdir()
            os.kill(os.getpid(), 9)
        return forest_step(age, cut, [w[0] < 0.1])

    return Simulator(step, 3, 2, reward_range=(0, 4))


@pytest.mark.filterwarnings("ignore:step runs in Python")
@pytest.mark.parametrize("where", ["local", "dask"])
def test_one_run_samples_the_same_on_workers(where, request, tmp_path):
    def values():
        found = []
        for make in (HookedForest, Forest, lambda: slow_forest(tmp_path / "fuse", home)):
            found += [k(make(), seed=0).learn(iterations=2).values for k in (EVI, PooledEVI)]
            found.append(solve(make(), gamma=0.5, epsilon=2, **given).certificate.upper)
        return found

    home, given = os.getpid(), {"seed": 0, "reward_range": (0, 4)}
    alone = values()
    (tmp_path / "fuse").mkdir()
    way = {"jobs": 2} if where == "local" else {"scheduler": request.getfixturevalue("scheduler")}
    with use_workers(**way):
        np.testing.assert_array_equal(values(), alone)
    assert not (tmp_path / "fuse").exists()


def test_an_env_that_cannot_travel_is_sampled_here_with_a_warning(scheduler):
    env = HookedForest()
    env.ticks = (time.time() for _ in "generators cannot be pickled")
    with use_workers(scheduler=scheduler), pytest.warns(ModelWarning, match="stays in this"):
        spread = EVI(env, seed=0).learn(iterations=2)
    np.testing.assert_array_equal(spread.values, EVI(env, seed=0).learn(iterations=2).values)


def test_jobs_and_a_scheduler_exclude_each_other():
    with pytest.raises(ModelError, match="not both"), use_workers(2, scheduler="127.0.0.1:1"):
        pass


@pytest.mark.filterwarnings("ignore:step runs in Python")
def test_fitted_epi_learns_the_same_on_dask(scheduler, tmp_path):
    def step(x, u, rng):
        (tmp_path / str(os.getpid())).touch()
        return min(max(x + u + rng.normal(), -9), 9), -x * x - u * u

    def actions():
        problem = Problem(step, Interval(-9, 9), Interval(-3, 3), start=0.0)
        agent = FittedEPI(problem, gamma=0.5, seed=0, width=8, batch=64).learn(iterations=1)
        return agent.predict(np.linspace(-2, 2, 9))[0]

    alone = actions()
    with use_workers(scheduler=scheduler):
        np.testing.assert_array_equal(actions(), alone)
    assert len(list(tmp_path.iterdir())) > 1


def test_fitted_epi_learns_the_same_from_an_env_on_dask(scheduler, tmp_path):
    class Marking(Forest):
        def step(self, action):
            (tmp_path / str(os.getpid())).touch()
            return super().step(action)

    def values():
        agent = FittedEPI(Marking(), gamma=0.9, seed=0, width=8, batch=64).learn(iterations=4)
        return [agent.value(age) for age in range(3)]

    alone = values()
    with use_workers(scheduler=scheduler):
        assert values() == alone
    assert len(list(tmp_path.iterdir())) == 3
