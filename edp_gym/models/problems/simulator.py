"""A `Problem` as a batched simulator, from its code as it is now."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints
from edp_gym.errors import ModelError
from edp_gym.models.noise import probe_noise, summary
from edp_gym.models.problems import row_kernels
from edp_gym.models.problems.problem import RANDOMNESS_CURE, Problem
from edp_gym.models.problems.row_kernels import MetricKernel
from edp_gym.models.problems.step_noise import StepNoise, usual_distributions
from edp_gym.models.problems.user_code import UserCode
from edp_gym.models.simulation.simulator import BatchSimulator, Draws, States, Stretch
from edp_gym.models.spaces.grids import Grid
from edp_gym.models.spaces.linear_constraints import packed_width, strike_out
from edp_gym.models.spaces.numbering import Numbering
from edp_gym.models.spaces.projection import rounded
from edp_gym.models.user_step import WATCHED_WORK, no_global_draws, unrepeatable
from edp_gym.runtime.fallback import JitFallback, Run
from edp_gym.runtime.rng.distributions import Distribution
from edp_gym.runtime.rng.inverse_transform import RecordingRng
from edp_gym.runtime.threads import in_threads
from edp_gym.runtime.workers import sampling

# The steps of random play, the tries for a feasible action, and the steps replayed after a batch.
_PROBES, _TRIES, _WITNESSES = 300, 200, 4
_FEW_PATHS = 8  # so few are sooner run in Python one by one than side by side
_BLOCK = 32  # transitions that go to a worker together. Fewer share the work more evenly


class Probes(NamedTuple):
    """Pairs that episodes can meet, the distributions that each asked for, and mean |reward|.

    `all_pairs` has those beyond a horizon too, since saved agents have their `behaviour`.
    """

    states: Floats
    actions: Floats
    distributions: list[list[Distribution]]
    reward_scale: float
    all_pairs: tuple[Floats, Floats]


class ProblemSimulator(BatchSimulator):
    """Runs the user's functions on rows of numbers.

    Args:
        compiles: False runs batches in Python, which is sooner done for a little work.
        horizon: no episode is longer, so what would come later need not be valid.
    """

    def __init__(self, problem: Problem, compiles: bool = True, horizon: int | None = None) -> None:
        self.problem, self._compiles, self.horizon = problem, compiles, horizon
        self.observation_space, self.action_space = problem.states.space(), problem.actions.space()
        self._witnesses: list[tuple[Any, Any, list[float], Any]] = []
        self._following: dict[Run, JitFallback] = {}
        self.code, self.semi_markov = UserCode(problem), problem.duration is not None

    # Workers are sent a copy of this version, and find no numbered states.
    feasible = None

    @property
    def version(self) -> str:
        return self.code.version

    def __reduce__(self) -> tuple[Any, ...]:
        return ProblemSimulator, (self.problem, self._compiles, self.horizon)

    def anew(self, compiles: bool | None = None) -> "ProblemSimulator":
        """From the problem's code as it is now."""
        compiles = self._compiles if compiles is None else compiles
        return ProblemSimulator(self.problem, compiles, self.horizon)

    @functools.cached_property
    def probes(self) -> Probes:
        """From random play, or from all over if there is no start. Each is then replayed."""
        self._witnesses.clear()
        with self.watched():
            return self._random_play()

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Refuse a step that remembers this block's calls, or draws from a global generator."""
        count = _WITNESSES if self._witnesses else _PROBES
        with no_global_draws(self.code.transition, RANDOMNESS_CURE):
            yield
        for state, action, uniforms, outcome in self._witnesses[:count]:
            again = self.code.transition_or_ruin(state, action, RecordingRng.replaying(uniforms))
            if again != outcome:
                raise unrepeatable(self.problem.pair_name(state, action), RANDOMNESS_CURE)

    def _random_play(self) -> Probes:
        problem, generator = self.problem, np.random.default_rng(0)
        probed: list[tuple[Any, Any, list[Distribution]]] = []
        row, age, ages = None, 0, []
        for k in range(_PROBES):
            if row is None or problem.start is None or k in (10, 30, 100):
                row, age = problem.first_row(generator), 0
            state, rng = problem.packed_states.read(row), RecordingRng(generator.random)
            try:
                move = self._any_action(state, generator)
                action = None if move is None else problem.packed_actions.read(move)
                outcome = action and self.code.transition_or_ruin(state, action, rng)
            except ModelError:
                if not self.horizon or age < self.horizon:
                    raise
                outcome = None
            if outcome:
                self._witnesses.append((state, action, rng.uniforms, outcome))
                probed.append((row, move, rng.distributions))
                ages.append(age)
            row, age = None if not outcome or outcome[2] else outcome[0], age + 1
        if not probed:
            raise problem.stuck(problem.first_row(generator), problem.actions.size > _TRIES)
        rows, moves, distributions = zip(*probed, strict=True)
        sizes = np.abs([outcome[1] for *_, outcome in self._witnesses])
        scale = float(np.where(np.isfinite(sizes), sizes, 0).mean())
        states, actions = np.array(rows, float), np.array(moves, float)
        valid = np.array(ages) < (self.horizon or np.inf)
        return Probes(states[valid], actions[valid], list(distributions), scale, (states, actions))

    def _any_action(self, state: Any, generator: np.random.Generator) -> Floats | None:
        actions, packed = self.problem.actions, self.problem.packed_actions
        low, high = self.problem.box_at(state)
        for k in range(_TRIES * bool((low <= high).all())):
            # Often only doing nothing is allowed, which chance may never pick.
            move = (
                actions.between(low, high, generator.random(len(low)))
                if k < _TRIES - 1
                else np.clip(packed.example, low, high)
            )
            if self.problem.projects_linearly:
                return self.problem.feasible_near(state, move)
            if actions.on_strides(move) and self.code.feasible(state, packed.read(move)):
                return move
        return None

    @functools.cached_property
    def distribution(self) -> StepNoise:
        return StepNoise(usual_distributions(self.probes.distributions))

    @property
    def usual(self) -> Floats:
        return np.array(self.distribution.usual, float)

    @property
    def dimension(self) -> int:
        return self.distribution.dimension

    @property
    def compiled(self) -> bool:
        return self._simulating.compiled

    @functools.cached_property
    def typical_duration(self) -> float:  # type: ignore[override]
        assert self.probes
        return float(np.mean([outcome[3] for *_, outcome in self._witnesses])) or 1.0

    @property
    def episode_length(self) -> float:
        """The mean steps to termination under random play, or ∞ if none was met."""
        assert self.probes
        ends = sum(outcome[2] for *_, outcome in self._witnesses)
        return len(self._witnesses) / ends if ends else np.inf

    @property
    def stochastic(self) -> bool:
        return any(self.probes.distributions)

    def start(self, count: int, rng: np.random.Generator) -> States:
        problem = self.problem
        if problem.start is None:
            variables = problem.states
            return States(
                variables.between(
                    variables.low, variables.high, rng.random((count, len(variables.low)))
                )
            )
        if callable(problem.start):
            return States(np.array([problem.first_row(rng) for _ in range(count)]))
        return States(np.tile(problem.first_row(rng), (count, 1)))

    def step(self, states: States, actions: Floats, uniforms: Floats, groups: Ints) -> Draws:
        actions = self.clipped(states, actions) if self._clips else actions
        return self.at_points(states.rows, actions, self.distribution.quantiles(uniforms), groups)

    def at_points(self, rows: Floats, actions: Floats, points: Floats, groups: Ints) -> Draws:
        if self.compiled or not sampling.workers_in_use() or not len(rows):
            return self.simulate_block((rows, actions, points, groups))
        size, blocks = max(_BLOCK // points.shape[1], 1), []
        for block in (slice(k, k + size) for k in range(0, len(rows), size)):
            used, places = np.unique(groups[block], return_inverse=True)
            blocks.append((rows[block], actions[block], points[used], places))
        return Draws(*map(np.concatenate, zip(*sampling.simulate(self, blocks), strict=True)))

    def simulate_block(self, block: tuple[Floats, Floats, Floats, Ints]) -> Draws:
        rows, actions, points, groups = block
        out = Draws.zeros(len(rows), points.shape[1], rows.shape[1])
        arrays = (np.ascontiguousarray(array, float) for array in (rows, actions, points))
        self._spread(self._simulating, out.rewards.size, *arrays, groups, out)
        return out

    def follow(self, actor: Any, states: States, t: int, uniforms: Floats) -> Stretch | None:
        if (flat := actor.on_flat_tuples(self.problem)) is None:
            return None
        (act, data), (count, steps, _) = flat, uniforms.shape
        rows, points = np.array(states.rows, float), self.distribution.quantiles(uniforms)

        def paths(run: Run, count: int, steps: int, threads: bool = False) -> Stretch:
            actions = np.zeros((count, steps, len(self.problem.actions.columns)))
            out = Stretch(actions, Draws.zeros(count, steps, rows.shape[1]), np.zeros(count, int))
            noise = np.ascontiguousarray(points[:count, :steps])
            given = t, data, rows, noise, actions, out.lengths, out.draws
            in_threads(lambda a, b: run(a, b, *given), count, count * steps * threads)
            return out

        def trial(run: Run) -> Floats:
            result = paths(run, min(count, 8), min(steps, 25))
            return np.concatenate([np.ravel(part) for part in (result.actions, *result.draws)])

        # Step by step, the same fault is met again and is named, or the action is replaced.
        with contextlib.suppress(Exception):
            if (kernel := self._following.get(act)) is None:
                code, read = self.code, self.problem.packed_states.read
                made = row_kernels.following(code.transition, code.feasible, act, read, self.usual)
                (kernel := JitFallback(made, self.problem.step, self._compiles)).agrees(trial)
                self._following[act] = kernel
            if kernel.compiled or count <= _FEW_PATHS:
                return paths(kernel, count, steps, kernel.compiled)
        return None

    @property
    def follows_compiled(self) -> bool:
        return any(kernel.compiled for kernel in self._following.values())

    def metrics(self, states: States, actions: Floats, uniforms: Floats) -> dict[str, Floats]:
        return self._metrics(states.rows, actions, self.distribution.quantiles(uniforms))

    @functools.cached_property
    def _metrics(self) -> MetricKernel:
        return MetricKernel(self.problem, self.code, self.usual, self._compiles)

    @property
    def _clips(self) -> bool:
        """Bounds may lie between a grid's nodes, so the node next to one stands for the bound."""
        return bool(self.problem.action_bounds) and not self.problem.actions.finite

    def masks(self, states: States, actions: Numbering) -> Bools:
        nodes = actions.all_rows[None]
        usable = np.tile(self.problem.actions.on_strides(actions.all_rows), (len(states), 1))
        if self._clips and isinstance(actions, Grid):
            low, high = (ends[:, None] for ends in self.box(states))
            clipped = np.clip(nodes, low, high)
            near = (np.abs(clipped - nodes) < actions.spacing * (1 - 1e-9)) & (low <= high)
            nodes, usable = clipped, usable & near.all(axis=2)
        return self._feasible(states, nodes, usable)

    def allows(self, states: States, actions: Floats) -> Bools:
        usable = np.array(self.problem.actions.on_strides(actions))[:, None]
        return self._feasible(states, actions[:, None], usable)[:, 0]

    def _feasible(self, states: States, actions: Floats, usable: Bools) -> Bools:
        out = np.array(usable, order="C")
        rows, actions = (np.array(a, float, order="C") for a in (states.rows, actions))
        if (constraints := self.linear_constraints(states)) is not None:  # once for each state
            strike_out(constraints, actions, out)
        if len(self.problem.restrictions) > (constraints is not None):
            self._spread(self._allowing, out.size, rows, actions, out)
        return out

    def box(self, states: States) -> tuple[Floats, Floats]:
        if not self.code.bounds:
            return super().box(states)
        return self.problem.box(self._at_states("action_bounds", states.rows))

    def projected(self, states: States, proposals: Floats, low: Floats, high: Floats) -> Floats:
        actions, is_box = self.problem.actions, set(self.problem.restrictions) <= {"action_bounds"}
        if is_box and not actions.listed and (low <= high).all():  # then nothing need be tested
            return np.asarray(rounded(proposals, low, actions.strides).clip(low, high))
        return super().projected(states, proposals, low, high)

    def linear_constraints(self, states: States) -> Floats | None:
        is_linear = self.problem.projects_linearly
        return self._at_states("action_constraints", states.rows) if is_linear else None

    def final_rewards(self, rows: Floats) -> Floats | None:
        return self._at_states("final_reward", rows)[:, 0] if self.code.final_reward else None

    def _at_states(self, name: str, rows: Floats) -> Floats:
        kernel, width = self._state_kernels[name]
        out = np.empty((len(rows), width))
        self._spread(kernel, len(rows), np.array(rows, float, order="C"), out)
        return out

    @functools.cached_property
    def _state_kernels(self) -> dict[str, tuple[JitFallback, int]]:
        kernels, problem, rows = {}, self.problem, self.probes.states
        entries = len(problem.actions.columns)
        for name, code, width in (
            ("action_bounds", self.code.bounds, 2 * entries),
            ("action_constraints", self.code.constraints, packed_width(entries)),
            ("final_reward", self.code.final_reward, 1),
        ):

            def trial(run: Run, width: int = width) -> Floats:
                run(0, len(rows), rows, out := np.empty((len(rows), width)))
                return out

            if code:
                kernel = row_kernels.of_states(code, problem.packed_states.read)
                checked = JitFallback(kernel, getattr(problem, name), self._compiles)
                kernels[name] = checked, width
                # A final reward need be defined only where episodes can be at the horizon.
                with contextlib.suppress(ModelError):
                    checked.agrees(trial)
        return kernels

    def dead_end(self, row: Floats, searched: bool = False) -> ModelError:
        return self.problem.stuck(row, searched)

    def refresh(self) -> None:
        if (now := self.anew()).code.version != self.code.version:
            self.__dict__ = vars(now)

    def fingerprint(self) -> str:
        return UserCode(self.problem).version

    def behaviour(self, pairs: Ints) -> Floats:
        points = probe_noise(self.distribution, 16).points[None]

        def of(rows: Floats, actions: Floats) -> Floats:
            draws = self.at_points(rows, actions, points, np.zeros(len(rows), int))
            return summary(*draws[: 3 + self.semi_markov])

        with contextlib.suppress(ModelError):
            return of(*self.probes.all_pairs)
        return of(self.probes.states, self.probes.actions)

    def _spread(self, kernel: JitFallback, work: int, rows: Floats, *arguments: Any) -> None:
        kernel.warn_if_slow()
        with contextlib.nullcontext() if kernel.compiled or work < WATCHED_WORK else self.watched():
            in_threads(
                lambda a, b: kernel(a, b, rows, *arguments), len(rows), work * kernel.compiled
            )
        kernel.warn_if_slow()

    @property
    def _readers(self) -> tuple[Run, Run]:
        return self.problem.packed_states.read, self.problem.packed_actions.read

    @functools.cached_property
    def _allowing(self) -> JitFallback:
        problem, (rows, actions, *_) = self.problem, self.probes
        code = (
            self.code.feasible_if_constrained if problem.projects_linearly else self.code.feasible
        )
        kernel = row_kernels.allowing(code, *self._readers)

        def trial(run: Run) -> Bools:
            out = np.ones((len(rows), min(len(rows), 10)), bool)
            if problem.projects_linearly:
                strike_out(
                    self._at_states("action_constraints", rows), actions[None, :10].copy(), out
                )
            run(0, len(rows), rows, actions[None, :10].copy(), out)
            return out

        source = getattr(problem, problem.restrictions[0])
        (checked := JitFallback(kernel, source, self._compiles)).agrees(trial)
        return checked

    @functools.cached_property
    def _simulating(self) -> JitFallback:
        problem, (rows, actions, *_) = self.problem, self.probes
        kernel = row_kernels.simulating(self.code.transition, *self._readers, self.usual)
        points = probe_noise(self.distribution, 96).points
        points = np.resize(points, (-(-len(points) // 8), 8, points.shape[1]))

        def trial(run: Run) -> Floats:
            out = Draws.zeros(len(rows), points.shape[1], rows.shape[1])
            run(0, len(rows), rows, actions, points, np.arange(len(rows)) % len(points), out)
            return np.concatenate([np.ravel(part) for part in out])

        (checked := JitFallback(kernel, problem.step, self._compiles)).agrees(trial)
        return checked
