"""Finds a model of a user's env: its table if that can be trusted, or else a checked sampler."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.from_env import env_table
from edp_gym.adapters.from_env.env_api import require_constant_text
from edp_gym.adapters.from_env.env_enumeration import (
    GLOBAL_DRAWS,
    FarTailError,
    enumerate_env,
    outcomes_of_first_steps,
    require_few_outcomes,
)
from edp_gym.adapters.from_env.env_model import EnvModel, StateSearch
from edp_gym.adapters.from_env.env_table import NotATableError, disagreement, table_from
from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.from_env.hook import Hook, Restorer
from edp_gym.adapters.from_env.numbered_env import MAX_STATES, NumberedEnv, not_finite, numberings
from edp_gym.adapters.from_env.random_play import RandomPlay, Survey
from edp_gym.adapters.from_env.restore_check import CHECKED_STEPS, CannotRestoreError, RestoreCheck
from edp_gym.adapters.from_env.snapshots import Snapshots
from edp_gym.adapters.from_env.wrappers import active_wrappers, find, unrendered
from edp_gym.aliases import Bools, Env
from edp_gym.errors import HiddenStateError, TooManyStatesError
from edp_gym.models import spaces
from edp_gym.models.model import TERMINATED
from edp_gym.models.spaces.numbering import OpenNumbering
from edp_gym.models.tabular import TabularMDP
from edp_gym.progress import counting_steps
from edp_gym.runtime.rng.distributions import left_out
from edp_gym.runtime.rng.enumerating import TooManyOutcomesError
from edp_gym.runtime.rng.global_generators import GlobalDraws, global_generators_kept
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

_LARGEST_SWEEP, _MAX_OUTCOMES = 20_000, 5e6
# Floats that seemed to take few values are given up sooner, since they may take any number.
_MOST_FLOAT_STATES = 10_000


class ModelFinder:
    """Builds an env's models. `notes` are for a report, and `warnings` are not yet `issued`."""

    refuses_hidden = False  # rather than average over what an observation hides

    def __init__(
        self,
        env: Env,
        max_states: int = MAX_STATES,
        average_hidden: bool = False,
    ) -> None:
        self.env, self._average_hidden = env, average_hidden
        self._max_states = self._most_searched = validation.count("max_states", max_states)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.issued: list[str] = []
        self.why_no_table = "use_table=False was given"
        self._why_not_enumerable, self._pairs_found = "", 0
        self._enumerated: dict[tuple[float, bool], TabularMDP | NotDiscreteError] = {}

    def renew(self) -> bool:
        """For another agent. False if an earlier one has met states that the search had not."""
        self.warnings, self.issued = list(dict.fromkeys(self.issued + self.warnings)), []
        return "sampled" not in vars(self) or self.sampled.n_pairs == self._pairs_found

    @contextlib.contextmanager
    def _at_work(self) -> Iterator[None]:
        with unrendered(self.env), global_generators_kept(), counting_steps("Checking the env"):
            yield

    def _numbered(self) -> NumberedEnv:
        return NumberedEnv(self.env, *numberings(self.env, self._max_states))

    @functools.cached_property
    def survey(self) -> Survey:
        with self._at_work():
            return Survey(NumberedEnv(self.env, *numberings(self.env)))

    @property
    def is_continuous(self) -> bool:
        """Floats that take few values are not."""
        return not spaces.is_discrete(self.env.observation_space) and self.survey.is_continuous

    def limit_search(self, most_outcomes: float, most_sampled_pairs: float) -> None:
        """Give up, now or in the search for states, on a table that cannot be afforded."""
        with self._at_work():
            self.survey.require_markov()
            most_pairs, numbered = most_sampled_pairs, self._numbered()
            with contextlib.suppress(NotDiscreteError):
                most_pairs = max(most_pairs, most_outcomes / outcomes_of_first_steps(numbered))
        if self.survey.fewest_pairs > most_pairs:
            raise TooManyStatesError
        cap = _MOST_FLOAT_STATES if numbered.states.has_floats else self._max_states
        self._most_searched = int(min(most_pairs / self.survey.actions, cap))

    @functools.cached_property
    def sampled(self) -> EnvModel:
        """The model that goes through `reset` and `step`."""
        require_constant_text(self.env)
        if self.is_continuous:
            raise not_finite(self.env, "observation_space")
        with self._at_work():
            numbered = self._numbered()
            if env_table.is_toy_text(self.env) and not find(self.env, "set_state"):
                numbered.reset(0)
                model = self._search_states(
                    env_table.ToyTextState(numbered, Generators(numbered.core)), exhaustive=True
                )
                model.assumptions += (model.restorer.assumption,)
                return model
            return self._after_checks(numbered)

    def _after_checks(self, numbered: NumberedEnv) -> EnvModel:
        check = RestoreCheck(self._numbered(), self._average_hidden)
        if check.hidden and self.refuses_hidden:
            raise HiddenStateError(check.warnings[-1].partition(". ")[0] + ".")
        self.notes += check.notes
        self.warnings += check.warnings
        if check.has_hook:
            exhaustive = numbered.states.size <= self._max_states and check.hook_gives_masks
            exhaustive = exhaustive and not isinstance(numbered.states, OpenNumbering)
            model = self._search_states(Hook(numbered, check.generators), exhaustive)
        else:
            model = self._from_snapshots(check)
            model.independent = not check.hidden
        model.repeatable = check.repeatable and check.seeded
        if check.generators.shared:
            self._why_not_enumerable = GLOBAL_DRAWS
        if check.hidden or not model.repeatable:
            self._why_not_enumerable = "it has hidden state" if check.hidden else "no seed fixes it"
        if model.repeatable and not self._average_hidden:
            check.counters.require_idle(model.restorer)
        seen = f"as far as {len(check.steps):,} steps of random play showed"
        whole = check.averaged or "the observation is the env's whole state"
        model.assumptions += (f"{whole}, and {model.restorer.assumption}, {seen}",)
        return model

    def _from_snapshots(self, check: RestoreCheck) -> EnvModel:
        while True:
            arguments = check.generators, check.copier, check.hidden, self._max_states
            snapshots = Snapshots(self._numbered(), *arguments)
            snapshots.certain = (
                {} if check.repeatable and check.seeded and not check.hidden else None
            )
            with GlobalDraws() as draws:
                model = self._search_states(snapshots, exhaustive=False)
            snapshots.certain = None if draws.seen else snapshots.certain
            if not check.copier.changed():  # or else do it again, copying that too
                return model

    def _search_states(self, restorer: Restorer, exhaustive: bool) -> EnvModel:
        search = StateSearch(restorer, self._most_searched)
        search.enumerate_all() if exhaustive else search.explore()
        self.warnings += search.warnings
        model = EnvModel(restorer, search.start, self.why_no_table)
        self._pairs_found = model.n_pairs
        model.longest_episode = search.longest_episode()
        if not exhaustive:
            model.assumptions = ("the states found by exploration are all that can be reached",)
        elif not restorer.numbered.feasible.any(axis=1).all():
            model.assumptions = ("no episode goes on from the states in which the env fails",)
        return model

    @functools.cached_property
    def table(self) -> TabularMDP | None:
        """The env's `P`, unless it has none or does not follow it."""
        env, base = self.env, self.env.unwrapped
        self.why_no_table = "this env has no table P"
        table = getattr(base, "P", None)
        if not isinstance(table, dict | list | tuple) and getattr(table, "ndim", 0) != 4:
            return None
        if not spaces.is_discrete(env.observation_space):
            return None
        if wrappers := active_wrappers(env):
            self.why_no_table = f"its table P does not include the effect of {', '.join(wrappers)}"
            self.notes.append(
                f"The table P is not used, since {', '.join(wrappers)} may change it."
            )
            return None
        numbered = self._numbered()
        if env_table.is_toy_text(env) and not numbered.masks.method:
            masks = env_table.masks(base, numbered.states.size)
            model = table_from(
                table, numbered.states, numbered.actions, masks, self._declared_start()
            )
            model.assumptions = ("the env follows its table P, as Gymnasium's own code does",)
            return model
        with self._at_work():
            fault = self._check(table)
        if isinstance(fault, TabularMDP):
            return fault
        self.why_no_table = f"its table P does not describe it: {fault}"
        self.warnings.append(f"The env's table P is not used, since {fault}.")
        if "sampled" in vars(self):
            self.sampled.why_no_table = self.why_no_table
        return None

    def require_enumerable(self, most_steps: float) -> None:
        """Raise `NotDiscreteError` where a sample of the work shows that `enumerated` would."""
        with self._at_work():
            outcomes_of_first_steps(self._numbered())
            restorer = self.sampled.restorer
            if self._why_not_enumerable:
                raise NotDiscreteError(self._why_not_enumerable)
            require_few_outcomes(restorer, most_steps)

    def enumerated(self, most_steps: float = _MAX_OUTCOMES, plain: bool = False) -> TabularMDP:
        """The table from enumerating the outcomes of the env's draws, checked against play.

        Raises `NotDiscreteError` with the reason if there is none. `sampled` is made anew after it.
        """
        if (key := (most_steps, plain)) not in self._enumerated:
            try:
                self._enumerated[key] = self._enumerate(most_steps, plain)
            except NotDiscreteError as reason:
                self._enumerated[key] = reason
        if isinstance(outcome := self._enumerated[key], NotDiscreteError):
            raise outcome
        return outcome

    def _enumerate(self, most_steps: float, plain: bool) -> TabularMDP:
        if self.is_continuous:
            raise not_finite(self.env, "observation_space")
        self.require_enumerable(most_steps)
        with self._at_work():
            sampled = self.sampled
            del self.sampled
            try:
                table = enumerate_env(sampled.restorer, sampled.start, most_steps, plain)
            except FarTailError as error:
                cut, trouble = self.enumerated(most_steps, plain=True), error.__cause__
                if not isinstance(trouble, TooManyOutcomesError):
                    self.warnings.append(left_out(trouble))
                return cut
            play = RandomPlay(NumberedEnv(self.env, sampled.states, sampled.actions))
            seen = [(s.state, s.action, *s.outcome) for s in play.play(CHECKED_STEPS)]
        unknown = any(
            max(s, to) >= table.n_states or not table.feasible[s, a] for s, a, to, _ in seen
        )
        if fault := "it met a state that they lack" if unknown else disagreement(table, seen):
            raise NotDiscreteError(
                f"natural play disagrees with those outcomes: {fault}".replace(
                    " P ", " their table "
                )
            )
        table.assumptions = (
            sampled.assumptions[-1],
            f"the env draws only from its NumPy generators, as it did in {len(seen):,} steps",
        )
        return table

    def _check(self, entries: Any) -> TabularMDP | str:
        """Compare the table with natural play and, where possible, with each state-action pair."""
        numbered = self._numbered()
        steps = list(RandomPlay(numbered).play(CHECKED_STEPS))
        seen = [(step.state, step.action, *step.outcome) for step in steps]
        firsts = [step.state for step in steps if not step.age]
        known = numbered.feasible
        start = np.bincount(firsts, minlength=numbered.states.size) / len(firsts)
        masked = numbered.masks.method or not known[known.any(axis=1)].all()
        try:
            sampled = self.sampled if masked or known.size <= _LARGEST_SWEEP else None
        except CannotRestoreError:  # natural play will have to do, unless masks are needed
            if masked:
                raise
            sampled = None
        if sampled:
            known, start = sampled.feasible, sampled.start
            seen += _sweep(sampled, max(3, 2 * CHECKED_STEPS // sampled.n_pairs))
        masks: Bools = known | ~known.any(axis=1, keepdims=True)
        declared = self._declared_start()
        if declared is None or not declared[start > 0].all():
            declared = start
        try:
            table = table_from(entries, numbered.states, numbered.actions, masks, declared)
        except NotATableError:
            return "it is not laid out as P[state][action] = [(probability, next, reward, done)]"
        table.start_observed = declared is start
        table.assumptions = (f"the env follows its table P, as it did in {len(seen):,} steps",)
        return disagreement(table, [row for row in seen if table.feasible[row[:2]]]) or table

    def _declared_start(self) -> Any:
        with contextlib.suppress(Exception):
            start = validation.finite_array("start", find(self.env, "initial_state_distrib"))
            if start.shape == (self.env.observation_space.n,):  # type: ignore[attr-defined]
                return start
        return None


def _sweep(model: EnvModel, n: int) -> list[tuple[int, int, int, float]]:
    states, actions = np.nonzero(model.feasible)
    drawn = model.transitions(states, actions, model.draw_noise(n, np.random.default_rng(0)))
    following = np.where(drawn.terminated, TERMINATED, drawn.following)
    columns = np.repeat(states, n), np.repeat(actions, n), following.ravel(), drawn.rewards.ravel()
    return list(zip(*(column.tolist() for column in columns), strict=True))
