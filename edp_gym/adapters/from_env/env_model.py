"""A model that samples a Gymnasium env through `reset` and `step`."""

import contextlib
import graphlib
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from edp_gym import deadline, validation
from edp_gym.adapters.from_env import env_api
from edp_gym.adapters.from_env.hook import Restorer
from edp_gym.adapters.from_env.wrappers import unrendered
from edp_gym.aliases import Floats, Ints
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.bellman.operators.expectation import Expectation
from edp_gym.bellman.operators.sampled import Transitions
from edp_gym.errors import ModelError, describe, shown
from edp_gym.models.model import TERMINATED, Model, Rollouts
from edp_gym.models.noise import Noise, scattered, summary
from edp_gym.models.spaces.numbering import too_many_states
from edp_gym.progress import count_step
from edp_gym.runtime.rng.global_generators import global_generators_kept
from edp_gym.runtime.workers import sampling

# Draws for each state-action pair in a round, and steps without a new state after which exploring
# ends. Higher values find rarer states, and take more steps of the env.
_TRIES, _MOST_ROUNDS, _PATIENCE = 3, 20, 1000
_MOST_RESETS = 20_000


class StateSearch:
    """A search of an env's states. `start` is the observed start distribution; `edges`, moves."""

    def __init__(self, restorer: Restorer, max_states: int) -> None:
        self._restorer, self._numbered, self._max_states = restorer, restorer.numbered, max_states
        self._rng = np.random.default_rng(0)
        self.edges: dict[int, set[int]] = {}
        self.warnings: list[str] = []
        self._terminal_keys: set[Any] = set()
        self.start = self._first_states()

    def _first_states(self) -> Floats:
        """Reset until it has been a good while since a new first state."""
        counts = np.zeros(self._numbered.states.size)
        count, patience = 0, 30
        for k in range(_MOST_RESETS):
            state = self._restorer.start(int(self._rng.integers(2**32)))
            if not counts[state]:
                count += 1
                patience = k + 30 + 5 * count
            counts[state] += 1
            if k >= patience:
                break
        return np.asarray(counts / counts.sum())

    def _try_actions(self, state: int, tries: int) -> set[int]:
        """Where the feasible actions lead from `state`."""
        numbered, restore, reached = self._numbered, self._restorer.to(state), set()
        certain, generators = self._restorer.certain, self._restorer.generators
        for action in np.repeat(np.flatnonzero(numbered.feasible[state]), tries).tolist():
            seed = int(self._rng.integers(2**53))
            if certain and (state, action) in certain:
                reached.add(certain[state, action][0])
                continue
            restore(seed)
            numbered.state, before = state, certain is None or generators.states()
            following, reward, _ = numbered.step(action)
            reached.add(following)
            if certain is not None and generators.states() == before:
                certain[state, action] = following, reward
            if following != TERMINATED:
                self._restorer.keep(state, action)
            else:
                with contextlib.suppress(TypeError, ValueError, LookupError):
                    self._terminal_keys.add(numbered.states.key(numbered.last_observation))
        return reached - {TERMINATED}

    def explore(self) -> None:
        """Breadth first from the first states, and again while that is cheap and may find more."""
        self._restorer.seed(0)
        numbered = self._numbered
        queue = np.flatnonzero(numbered.feasible.any(axis=1)).tolist()
        queued, fruitless = set(queue), 0
        for rounds in range(1, _MOST_ROUNDS + 1):
            check_pace = deadline.forecaster()
            for done, state in enumerate(queue):
                check_pace(done / len(queue))
                if rounds > 1 and fruitless > _PATIENCE and state in self.edges:
                    continue
                reached = self.edges.setdefault(state, set())
                reached |= self._try_actions(state, _TRIES)
                fruitless = 0 if reached - queued else fruitless + _TRIES * numbered.actions.size
                queue += sorted(reached - queued)
                queued |= reached
                if len(queue) > self._max_states:
                    raise too_many_states(self._max_states)
            if fruitless > _PATIENCE or len(queue) == numbered.states.size:
                break

    def enumerate_all(self) -> None:
        """Try every point of the space, and leave out those that fail and are never reached."""
        numbered, faults = self._numbered, {}
        self._restorer.seed(0)
        check_pace = deadline.forecaster()
        for state in range(numbered.states.size):
            check_pace(state / numbered.states.size)
            try:
                restored: Any = self._restorer.to(state)(0)
                if numbered.enter(*restored) != state:
                    raise ModelError(f"The hook was asked for it and gave {shown(restored[0])}.")
                self.edges[state] = self._try_actions(state, 1)
            except Exception as error:
                faults[state] = str(error) if isinstance(error, ModelError) else describe(error)
        if not faults:
            return
        reachable = np.flatnonzero(self.start).tolist()
        seen = set(reachable)
        for state in reachable:
            if state in faults:
                raise ModelError(
                    f"The env fails from state {numbered.states.name(state)}, which episodes "
                    f"reach. {faults[state]}"
                )
            reachable += self.edges[state] - seen
            seen |= self.edges[state]
        doomed = set(faults)
        while leading := {s for s, ends in self.edges.items() if ends & doomed} - doomed:
            doomed |= leading
        numbered.feasible[sorted(doomed)] = False
        key, point = numbered.states.key, numbered.states.point
        if unexplained := [
            state for state in faults if key(point(state)) not in self._terminal_keys
        ]:
            first = unexplained[0]
            self.warnings.append(
                f"{len(doomed)} of the observation space's points are left out, since no episode "
                f"was seen to go on from them and the env fails there. The first is "
                f"{numbered.states.name(first)}. {faults[first]}"
            )

    def longest_episode(self) -> int | None:
        """The most steps in a row, if no state was seen to lead back to itself."""
        depths: dict[int, int] = {}
        try:
            for state in graphlib.TopologicalSorter(self.edges).static_order():
                depths[state] = 1 + max((depths[s] for s in self.edges.get(state, ())), default=0)
        except graphlib.CycleError:
            return None
        return max(depths.values())


# Each block of about this many draws begins with a seeded reset, for any generator that is out of
# our reach. So blocks can be simulated anywhere, and in any order.
_BLOCK = 128
Block: TypeAlias = list[tuple[int, int, list[int]]]  # (state, action, seeds)


class EnvModel(Model):
    """A generative model that puts an env in a state, and steps it.

    All state-action pairs share the seeds of its generators: common random numbers, as in the
    paper. With separate draws, maximisation bias would make the values far too high.

    Attributes:
        env: the user's env, which sampling leaves in an arbitrary state.
        most_states: the cap on states for enumerating the env's draws, or 0 if that is ruled out.
        why_no_table: what stands in the way of exact methods.
        why_not_exact: why its draws were not enumerated.
        repeatable: whether a seed was seen to fix what the env does.
        longest_episode: in steps, if no state was seen to recur.
    """

    start_observed, why_not_exact = True, "its draws cannot be enumerated"

    def __init__(self, restorer: Restorer, start: Any, why_no_table: str) -> None:
        self.restorer, self.numbered = restorer, restorer.numbered
        super().__init__(self.numbered.states, self.numbered.actions)
        self.env, self.feasible, self.start = self.numbered.env, self.numbered.feasible, start
        self.why_no_table, self.most_states = why_no_table, 0
        self.longest_episode: int | None = None
        self.repeatable, self._known = True, {TERMINATED}

    def expectation(self) -> Expectation:
        raise ModelError(
            f"Exact methods need transition probabilities, and {self.why_no_table}. Use an agent "
            "that samples, such as EVI."
        )

    def sweeps(self, criterion: Criterion) -> int:
        steps = criterion.sweeps()
        return min(steps, 2 * self.longest_episode) if self.longest_episode else steps

    def draw_noise(self, n: int, rng: np.random.Generator, scheme: str = "iid") -> Noise:
        """A point is a seed. Stratifying spreads the first `random()` that the env then draws."""
        validation.require_memory(100.0 * n, f"n={n:,}", "Use a smaller n.")
        if scheme == "stratified":
            return _as_noise(self.restorer.generators.stratified_seeds(n, rng))
        return _as_noise(rng.integers(2**53, size=n))

    def draw_in_order(self, n: int, rng: np.random.Generator) -> Noise:
        return _as_noise(self.restorer.generators.ordered_seeds(n, rng))

    def transitions(self, states: Ints, actions: Ints, noise: Noise) -> Transitions:
        seeds = noise.points[:, 0].astype(np.int64).tolist()
        return self._draw(states, actions, [seeds] * len(states))

    def behaviour(self, pairs: Ints) -> Floats | None:
        if not (self.repeatable and self.independent):
            return None
        pairs = np.resize(pairs[self.feasible.flat[pairs]], min(100 * len(pairs), 600))
        seeds = (scattered(len(pairs)) * 2**53).astype(np.int64).tolist()
        jobs = zip(
            *(part.tolist() for part in np.divmod(pairs, self.n_actions)), seeds, strict=True
        )
        return summary(*self.simulate_block([(s, a, [seed]) for s, a, seed in jobs]))

    def _draw(self, states: Ints, actions: Ints, seeds: list[list[int]]) -> Transitions:
        jobs = list(zip(states.tolist(), actions.tolist(), seeds, strict=True))
        shape = len(jobs), len(seeds[0])
        with self._running():
            self.restorer.renew(
                np.random.default_rng([*jobs[0][:2], seeds[0][0]]), math.prod(shape)
            )
        size = max(1, _BLOCK // shape[1])
        blocks = sampling.simulate(self, [jobs[k : k + size] for k in range(0, len(jobs), size)])
        reached, rewards = (
            np.concatenate(part).reshape(shape) for part in zip(*blocks, strict=True)
        )
        return Transitions(np.maximum(reached, 0), rewards.astype(float), reached == TERMINATED)

    @property
    def version(self) -> object:
        return self.n_pairs, self.restorer.version

    def simulate_block(self, block: Block) -> tuple[list[int], list[float]]:
        with self._running():
            return self._simulate(block)

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        seeds_globals = self.restorer.generators.shared
        kept = global_generators_kept() if seeds_globals else contextlib.nullcontext()
        with unrendered(self.env), kept:
            yield

    def _simulate(self, block: Block) -> tuple[list[int], list[float]]:
        """The hot loop. It is `NumberedEnv.step`, inlined, with masks read for new states alone."""
        following: list[int] = []
        rewards: list[Any] = []
        step, index, as_reward = self.numbered.core.step, self.states.index, env_api.as_reward
        known, (state, action, seeds) = self._known, block[0]
        count_step(sum(len(seeds) for *_, seeds in block))
        self.restorer.seed((seeds[0] + state * self.n_actions + action) % 2**32)
        for state, action, seeds in block:
            restore, move = self.restorer.to(state), self.actions.point(action)
            immutable = type(move) is int
            try:
                for seed in seeds:
                    restore(seed)
                    reward: Any
                    observation, reward, terminated, _, info = step(
                        move if immutable else self.actions.point(action)
                    )
                    reached = TERMINATED if terminated else index(observation)
                    if reached not in known:
                        self._meet(observation, info, state, action)
                    following.append(reached)
                    plain = type(reward) in (float, int) and reward - reward == 0
                    rewards.append(reward if plain else as_reward(reward))
            except ModelError as error:
                raise self.numbered.blame(state, action, error) from None
        return following, rewards

    def _meet(self, observation: Any, info: dict[str, Any], state: int, action: int) -> None:
        reached = self.states.index(observation)
        if not self.feasible[reached].any():
            self.numbered.enter(observation, info)
            self.restorer.keep(state, action)
        self._known.add(reached)

    def rollouts(
        self,
        policy: Ints,
        states: Ints,
        repeats: int,
        steps: int,
        gamma: float,
        rng: np.random.Generator,
        scheme: str = "iid",
    ) -> Rollouts:
        """Each step starts from a restored state, so no time limit can cut a rollout short."""
        returns, samples, largest = np.zeros(len(states)), 0, 0.0
        paths, owners = np.repeat(states, repeats), np.repeat(np.arange(len(states)), repeats)
        for t in range(steps):
            if not len(paths):
                break
            # A state met since the policy was chosen may not allow the policy's action.
            allowed = self.feasible[paths, policy[paths]]
            actions = np.where(allowed, policy[paths], self.feasible[paths].argmax(axis=1))
            drawn = self._draw(paths, actions, rng.integers(2**53, size=(len(paths), 1)).tolist())
            rewards, going = drawn.rewards[:, 0], ~drawn.terminated[:, 0]
            returns += gamma**t * np.bincount(owners, rewards, len(states)) / repeats
            samples, largest = samples + len(paths), max(largest, float(np.abs(rewards).max()))
            paths, owners = drawn.following[going, 0], owners[going]
        return Rollouts(returns, samples, largest)

    def state_dict(self) -> dict[str, Any]:
        return self.numbered.state_dict() | self.restorer.state_dict()

    def load_state_dict(self, progress: dict[str, Any]) -> None:
        self._known = {TERMINATED}
        self.numbered.load_state_dict(progress)
        self.restorer.load_state_dict(progress)


def _as_noise(seeds: Any) -> Noise:
    return Noise(np.array(seeds, float)[:, None], np.full(len(seeds), 1 / len(seeds)), len(seeds))


class EnvWithModel(gym.Wrapper[Any, Any, Any, Any]):
    """A user's env, with the model that they chose for it."""

    def __init__(self, model: EnvModel) -> None:
        super().__init__(model.env)
        self.chosen_model = model
