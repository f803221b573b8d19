"""What every agent in the registry promises."""

import io
import json
import pkgutil
import random
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from edp_gym import ModelError, agents, as_env, registry
from edp_gym.agents import EPI, EVI, Agent, AsyncEVI, SB3Agent
from problems import Forest, HookedForest, forest, puterman

ALL = {name: pkgutil.resolve_name(home) for name, home in registry.AGENTS.items()}
OURS = [name for name, kind in ALL.items() if not issubclass(kind, SB3Agent)]
ENVS = {"sac": "Pendulum-v1", "grid-evi": "Pendulum-v1", "newsvendor-evi": "edp/Newsvendor-v0"}
ENVS |= {"fitted-evi": "Pendulum-v1", "fitted-epi": "edp/SerialSystem-v0"}
ENVS |= dict.fromkeys(["shapley", "minimax-evi", "minimax-q"], "edp/RandomGame-v0")
ENVS |= {"lagrangian": "edp/Fleet-v0"}
FINITE = [name for name in ALL if name not in ENVS]
QUICK = {
    "ppo": {"n_steps": 64},
    "maskable-ppo": {"n_steps": 64},
    "grid-evi": {"bins": 5},
    "fitted-evi": {"width": 8, "action_bins": 3},
    "fitted-epi": {"width": 8, "batch": 256},
    "dqn": {"learning_starts": 20},
    "sac": {"policy_kwargs": {"net_arch": [8]}, "batch_size": 8},
}


def make_env(name):
    return gym.make(ENVS.get(name, "FrozenLake-v1"))


def build(name, env=None, **options):
    return ALL[name](
        env or make_env(name), **{"gamma": 0.9, "seed": 1, **QUICK.get(name, {}), **options}
    )


def stint(agent):
    return agent.learn(iterations=128 if agent.access == "trajectories" else 2)


def behaviour(agent):
    agent.observation_space.seed(0)
    points = [agent.observation_space.sample() for _ in range(20)]
    return [(agent.predict(x, deterministic=True, t=0)[0].tolist(), agent.value(x)) for x in points]


def test_the_registry_lists_every_exported_agent():
    bases = {"Agent", "FiniteAgent", "SB3Agent", "certify", "solve"}
    assert {kind.__name__ for kind in ALL.values()} == set(agents.__all__) - bases


@pytest.mark.parametrize("name", ALL)
def test_predict_save_and_load(name, tmp_path):
    agent, env = stint(build(name)), make_env(name)
    observation, _ = env.reset(seed=0)
    action, state = agent.predict(observation)
    assert env.action_space.contains(action)
    assert state is None
    batch, _ = agent.predict(np.array([observation] * 3), deterministic=True)
    assert batch.shape == (3, *env.action_space.shape)
    assert isinstance(agent.value(observation), float)
    assert np.isfinite(evaluate_policy(agent, Monitor(env), n_eval_episodes=1)[0])

    agent.save(tmp_path / "agent")
    for kind in (ALL[name], Agent):
        loaded = kind.load(tmp_path / "agent")
        assert behaviour(loaded) == behaviour(agent)
        assert (loaded.samples, loaded.iterations) == (agent.samples, agent.iterations)
    with pytest.raises(ModelError, match="without an env"):
        loaded.learn()
    loaded.save(tmp_path / "again")
    resumed = stint(ALL[name].load(tmp_path / "again", make_env(name)))
    assert resumed.iterations > agent.iterations or agent.converged


@pytest.mark.parametrize("name", ALL)
def test_a_seed_fixes_the_result_and_leaves_the_global_generators_alone(name):
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    assert behaviour(stint(build(name))) == behaviour(stint(build(name)))
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


@pytest.mark.parametrize(
    ("name", "make"),
    [(name, None) for name in OURS]
    + [(name, HookedForest) for name in ("evi", "epi", "q-learning")]
    + [("epi", Forest)],
)
def test_a_loaded_agent_goes_on_exactly(name, make, tmp_path):
    def env():
        return make() if make else make_env(name)

    first = stint(build(name, env(), gamma=0.6))
    first.save(tmp_path / "agent.npz")
    resumed = stint(ALL[name].load(tmp_path / "agent.npz", env()))
    whole = build(name, env(), gamma=0.6).learn(iterations=2 * first.iterations)
    assert (behaviour(resumed), resumed.samples) == (behaviour(whole), whole.samples)
    with np.load(tmp_path / "agent.npz", allow_pickle=False) as archive:
        assert all(archive[key].dtype != object for key in archive)


@pytest.mark.parametrize("name", FINITE)
def test_no_credit_for_an_infeasible_action(name):
    agent = stint(build(name, as_env(puterman(bait=1000))))
    assert agent.policy[1] == 0
    assert not agent.predict(np.ones(50, int))[0].any()
    assert agent.values.max() < 20


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("gamma", [1.01, -0.1, float("nan"), "0.9"])
def test_a_bad_discount_is_refused(name, gamma):
    with pytest.raises(ModelError, match="gamma"):
        build(name, gamma=gamma)


CRITERIA = {"total": {"gamma": 1}, "average": {"average": True}, "horizon": {"horizon": 3}}
EVERY = [
    "certified-evi",
    "vi",
    "pi",
    "mpi",
    "constrained-pi",
    "evi",
    "pooled-evi",
    "async-evi",
    "fitted-evi",
    "fitted-epi",
    "q-learning",
    "dqn",
    "ppo",
    "lagrangian",
]
FORMS = {name: list(CRITERIA) for name in ALL if name in EVERY or name not in OURS}
FORMS |= {"shapley": ["horizon"], "minimax-evi": ["horizon"], "lagrangian": ["horizon", "average"]}
# These take a total too, but it is infinite on their env here.
ENDLESS = "shapley", "minimax-evi", "minimax-q", "lagrangian"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name == "fitted-evi")) for name in ALL]
)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_each_criterion_is_kept_when_saved_or_else_refused(name, criterion, tmp_path):
    def env():
        return as_env(forest()) if criterion == "average" and name in FINITE else make_env(name)

    def make():
        return ALL[name](env(), seed=1, **QUICK.get(name, {}), **CRITERIA[criterion])

    if criterion == "total" and name in ENDLESS:
        assert make().gamma == 1
        return
    if criterion not in FORMS.get(name, ()):
        with pytest.raises(
            ModelError, match=r"does not support .* Use .*\((pooled-evi|q-learning)\)"
        ):
            make()
        return
    agent = stint(make())
    agent.save(tmp_path / "agent")
    loaded = Agent.load(tmp_path / "agent")
    assert (behaviour(loaded), loaded.gain, repr(loaded)) == (
        behaviour(agent),
        agent.gain,
        repr(agent),
    )
    resumed = stint(Agent.load(tmp_path / "agent", env()))
    if name in OURS:
        whole = make().learn(iterations=2 * agent.iterations)
        assert (behaviour(resumed), resumed.gain) == (behaviour(whole), whole.gain)


def test_budgets_callbacks_and_progress(capsys):
    agent = EVI(forest(), n=10)
    assert agent.learn(100, progress_bar=True).samples == 120
    assert "120 samples" in capsys.readouterr().err
    assert agent.learn(1e6, iterations=3).iterations == 5
    assert agent.learn(callback=lambda same: same.iterations < 7).iterations == 7
    assert agent.learn(0).iterations == 7


@pytest.mark.parametrize("observation", [3, -1, 0.5, (0, {}), "one", [[0]]])
def test_an_observation_outside_the_space_is_refused(observation):
    with pytest.raises(ModelError, match="Discrete"):
        EVI(forest()).predict(observation)


@pytest.mark.parametrize(
    ("name", "typo", "meant"), [("evi", "nosie", "noise"), ("ppo", "nsteps", "n_steps")]
)
def test_a_mistyped_argument_gets_the_nearest_name(name, typo, meant):
    with pytest.raises(ModelError, match=f"Did you mean '{meant}'"):
        build(name, **{typo: 1})


def test_bad_files_get_a_clear_error(tmp_path):
    path = tmp_path / "agent.npz"
    EVI(forest()).save(path)
    whole, foreign, newer = path.read_bytes(), io.BytesIO(), io.BytesIO()
    with pytest.raises(ModelError, match="holds a EVI, not a EPI"):
        EPI.load(path)
    with pytest.raises(ModelError, match="env it was trained on"):
        EVI.load(path, puterman())
    np.savez(foreign, values=np.array([{}]))
    header = json.dumps({"format": "edp-gym agent", "version": 99}).encode()
    np.savez(newer, header=np.frombuffer(header, np.uint8))
    damaged = [whole[:size] for size in range(0, len(whole), 97)] + [b"text", foreign.getvalue()]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(ModelError, match="cut off, damaged, or not an agent"):
            EVI.load(path)
    path.write_bytes(newer.getvalue())
    with pytest.raises(ModelError, match="Upgrade"):
        EVI.load(path)
    with pytest.raises(ModelError, match="Cannot read"):
        EVI.load(tmp_path / "absent.npz")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    agent = EVI(forest())
    agent.save(tmp_path / "agent.npz")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        agent.learn(iterations=1).save(tmp_path / "agent.npz")
    assert [zipfile.is_zipfile(path) for path in tmp_path.iterdir()] == [True]
    assert EVI.load(tmp_path / "agent.npz").iterations == 0


def test_a_function_among_the_settings_is_asked_for_again(tmp_path):
    AsyncEVI(forest(), order=np.argmin).learn(iterations=2).save(tmp_path / "agent.npz")
    with pytest.raises(ModelError, match="pass it again"):
        AsyncEVI.load(tmp_path / "agent.npz", forest()).learn()
    agent = AsyncEVI.load(tmp_path / "agent.npz", forest(), order=np.argmin)
    assert agent.learn(iterations=1).iterations == 3
