"""A table or a `Simulator` as a batched simulator."""

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.models.step_model import StepModel
from edp_gym.simulation.simulator import BatchSimulator, Draws, States
from edp_gym.spaces.numbering import Numbering


class ModelSimulator(BatchSimulator):
    """Translates between rows and the model's indices."""

    stochastic = True

    def __init__(self, model: StepModel) -> None:
        self._model = model
        self.observation_space, self.action_space = model.states.space, model.actions.space

    @property
    def dimension(self) -> int:
        return self._model.distribution.dimension

    @property
    def compiled(self) -> bool:
        return self._model.compiled

    def start(self, count: int, rng: np.random.Generator) -> States:
        model = self._model
        return States(model.states.rows(rng.choice(model.n_states, count, p=model.start)))

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        model = self._model
        following, rewards, terminated = model.simulate(
            model.states.indices(states.rows),
            model.actions.indices(actions),
            model.distribution.quantiles(uniforms),
            groups,
        )
        return Draws(model.states.rows(following), rewards, terminated)

    def masks(self, states: States, actions: Numbering) -> Bools:
        return self._model.feasible[self._model.states.indices(states.rows)]

    def allows(self, states: States, actions: Floats) -> Bools:
        model = self._model
        return model.feasible[model.states.indices(states.rows), model.actions.indices(actions)]

    def refresh(self) -> None:
        self._model.refresh()

    def fingerprint(self) -> str:
        return self._model.fingerprint()

    def behaviour(self, pairs: Ints) -> Floats:
        return self._model.behaviour(self._model.pairs_to_probe())
