"""NewsvendorEVI: time per iteration, and time to a policy within 1% against SAC and PPO."""

import gymnasium as gym
import numpy as np

import edp_gym  # noqa: F401 (registers the env)
from edp_gym.agents import PPO, SAC, NewsvendorEVI
from edp_gym.bellman.criteria.discounted import Discounted
from edp_gym.experiments.scoring import scorer_for
from timing import seconds, sooner, time_to_quality, verdict

GAMMA, CAP = 0.95, 60


def make():
    return gym.make("edp/Newsvendor-v0")


def main():
    agent = NewsvendorEVI(make(), gamma=GAMMA, n=1000, seed=0)
    print(
        f"  first iteration, with compilation: {seconds(lambda: agent.learn(iterations=1)):.2f} s"
    )
    laps = [seconds(lambda: agent.learn(iterations=1)) for _ in range(200)]
    early, late = np.median(laps[20:70]), np.median(laps[150:])
    print(f"  an iteration at n = 1,000: {early * 1e3:.1f} ms early, {late * 1e3:.1f} ms late")
    print(f"  {len(agent.cost_to_go.x)} breakpoints, pruning error {agent.pruning_error:.3g}")
    verdict("iterations 151 to 200 against 21 to 70", late / early, at_most=1.2)

    judge = scorer_for(make(), Discounted(GAMMA))
    scaled = {"gamma": GAMMA, "seed": 0, "reward_scale": 0.02}
    small = {"net_arch": [64, 64]}
    contestants = {
        "newsvendor-evi": lambda: NewsvendorEVI(make(), gamma=GAMMA, noise="stratified", seed=0),
        "sac": lambda: SAC(make(), **scaled, learning_rate=3e-3, tau=0.02, policy_kwargs=small),
        "ppo": lambda: PPO(
            make(),
            **scaled,
            n_steps=1024,
            batch_size=256,
            learning_rate=1e-3,
            gae_lambda=0.5,
            policy_kwargs={"log_std_init": -1.5},
        ),
    }
    print(f"Time to a policy within 1% of optimal from a level of 0, with a cap of {CAP} s")
    best = judge.score(agent)["optimum"]
    took = {
        name: time_to_quality(name, build, lambda a: judge.score(a)["return"], 1.01 * best, CAP)
        for name, build in contestants.items()
    }
    sooner("SAC and PPO", min(took["sac"], took["ppo"]), took["newsvendor-evi"], at_least=100)


if __name__ == "__main__":
    main()
