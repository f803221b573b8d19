"""An agent of your own: --agent scripts/examples/damped_evi.py:DampedEVI."""

from edp_gym.agents import FiniteAgent


class DampedEVI(FiniteAgent):
    """Moves only part of the way to each empirical backup."""

    def __init__(self, env, *, gamma=0.99, seed=None, n=10, rate=0.5):
        super().__init__(env, gamma=gamma, seed=seed)
        self.n, self.rate = n, rate

    def _iterate(self):
        noise = self.model.draw_noise(self.n, self.rng)
        target, self.policy = self.model.greedy_backup(self.values, noise, self.gamma)
        self.values += self.rate * (target - self.values)
        self.samples += self.n * self.model.n_pairs
