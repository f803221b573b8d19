"""`tune`: a search over a rule's parameters, and an unbiased score for the winner."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from edp_gym import validation
from edp_gym.adapters.batch_policy import FunctionPolicy
from edp_gym.adapters.policies import as_rule
from edp_gym.adapters.task import Task
from edp_gym.bellman.criteria.choosing import criterion_for
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError, shown, warn
from edp_gym.evaluation.certificates.certificate import between
from edp_gym.evaluation.estimates import estimate
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.evaluation.monte_carlo import MonteCarlo, evaluation_stream
from edp_gym.models.simulation.branching import steps_of
from edp_gym.models.spaces.domains import written
from edp_gym.models.spaces.variables import Variables
from edp_gym.models.user_step import require_no_randomness
from edp_gym.progress import counting_steps
from edp_gym.runtime.compiler.capture import Capture
from edp_gym.runtime.threads import one_blas_thread
from edp_gym.solving.parameter_search import (
    Candidate,
    CandidateScores,
    ExactCandidateScores,
    SimulatedCandidateScores,
    polish,
    search,
    usual_trials,
)

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """The best parameters found for a rule.

    Attributes:
        policy: the rule with those `parameters`.
        score, interval: from the start. They are exact if `samples` is 0. Otherwise they are from
            noise that the search never met, with 95% confidence.
        trials: a row for each candidate, best first: its parameters, its `score` in the search, the
            `paths` behind that (0 if it is exact), and any `fault` that ruled it out.
        optimum: the best score of any policy, where that is known.
        exhaustive: whether every candidate was tried. If that was by simulation, another may
            yet be better.
    """

    parameters: dict[str, Any]
    policy: Callable[..., Any]
    score: float
    interval: tuple[float, float]
    trials: "pandas.DataFrame"
    exhaustive: bool
    score_name: str
    assumptions: tuple[str, ...]
    samples: int = 0
    optimum: float | None = None

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={_short(value)}" for name, value in self.parameters.items())
        scored_all = self.exhaustive and not self.trials["paths"].any()
        best = "of all" if scored_all else "found among"
        how = (
            f"Simulated on fresh noise, its {self.score_name} is {self.score:.6g}, and with "
            f"probability about 0.95 {between(self.interval)}."
            if self.samples
            else f"Evaluated exactly, its {self.score_name} is {self.score:.7g}."
        )
        lines = [f"The best {best} {len(self.trials):,} candidates is {values}.", how, self._gap]
        return "\n".join([*lines, *(f"This assumes that {text}." for text in self.assumptions)])

    @property
    def _gap(self) -> str:
        if self.optimum is None:
            return "The optimum is not known. For bounds on it, use certify or solve."
        if (gap := self.optimum - self.score) <= 1e-9 * abs(self.optimum):
            return "That is the optimum over all policies."
        share = f" ({100 * gap / abs(self.optimum):.3g}%)" if self.optimum else ""
        return (
            f"That is {gap:.4g}{share} short of the optimum over all policies, {self.optimum:.7g}."
        )


def _short(value: Any) -> str:
    if isinstance(value, tuple | list) or (hasattr(value, "__array__") and value.ndim):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.5g}" if isinstance(value, float) else written(value)


_EXACT_WORK = 4e7  # in calls of the rule: about half a minute
# The transitions of a search: through an env, with a step or rule in Python, and compiled.
_BUDGETS = 1e6, 5e6, 8e7
# Each later round of the race has so many candidates, and this share of the transitions.
_ROUNDS = (24, 0.3), (4, 0.2)


def tune(
    env: Any,
    rule: Callable[..., Any],
    parameters: Mapping[str, Any],
    *,
    gamma: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    seed: int | None = None,
    max_samples: int | None = None,
) -> Tuned:
    """Find the parameters for which ``rule(state, **parameters)`` scores best from the start.

    Where the problem can be enumerated, scores are exact. Otherwise candidates race on common
    random numbers, and the winner is scored on fresh ones. Every candidate is tried if they are
    few, and else CMA-ES searches them. One that takes a forbidden action is ruled out.

    Args:
        rule: a function that `certify` would take, with further arguments.
        parameters: a finite domain for each of those, as for a `Problem`'s variables.
        max_samples: about how many transitions a simulated search draws.
    """
    criterion, rng = criterion_for(None, gamma, horizon, average), evaluation_stream(seed)
    most = None if max_samples is None else validation.count("max_samples", max_samples)
    task, space = Task(env).under(criterion), _checked(rule, parameters)
    policy = as_rule(task, rule, space)
    policy.strict = True
    exact = ExactEvaluator.if_affordable(task, criterion)
    last = ExactCandidateScores(policy, exact) if exact else None
    with one_blas_thread(), counting_steps("Tuning the rule"):
        if last and min(space.size, usual_trials(space)) * last.work <= _EXACT_WORK:
            every = space.size * last.work <= _EXACT_WORK
            rounds: list[CandidateScores] = [last]
            exhaustive = search(last, space, space.size if every else usual_trials(space), rng)
        else:
            rounds, exhaustive = _race(task, criterion, policy, space, most, rng)
            if last and [last(candidate) for candidate in rounds[-1].best(4)]:
                rounds.append(last)
    policy.choose(np.array(winner := _winner(rounds, space)))
    known, trials = space.values(np.array(winner))._asdict(), _trials(rounds, space)
    result = functools.partial(
        Tuned,
        known,
        policy.source,
        trials=trials,
        exhaustive=exhaustive,
        score_name=criterion.score_name,
    )
    if not (exact and last):
        fresh = estimate(task, criterion, policy, 0.05, rng)
        return result(
            float(fresh), fresh.interval, samples=fresh.samples, assumptions=fresh.assumptions
        )
    interval, optimum = exact.bounds(exact.scores(last.table())), None
    with contextlib.suppress(ModelError):  # it may be infinite
        optimum = exact.from_start(exact.optimum())
    return result(last(winner), interval, optimum=optimum, assumptions=exact.assumptions)


def _checked(rule: Any, parameters: Any) -> Variables:
    if not isinstance(parameters, Mapping) or not parameters:
        raise ModelError(
            'parameters must be a dict of domains, such as {"s": range(20), "S": Interval(0, 80)}, '
            f"not {shown(parameters)}."
        )
    space = Variables(parameters, "parameters", "parameters")
    for column in space.columns:
        if not np.isfinite([column.low, column.high]).all():
            raise ModelError(f"The Interval of {column.name} is infinite. Give it finite ends.")
    try:
        signature = inspect.signature(rule)
        signature.bind(None, **dict.fromkeys([*parameters, *{"t"} & signature.parameters.keys()]))
    except TypeError as error:
        raise ModelError(
            f"rule must be a function of (state, {', '.join(parameters)}), but {error}."
        ) from None
    require_no_randomness("rule", Capture(rule), "Make it a function of its arguments alone.")
    return space


def _race(
    task: Task,
    criterion: Criterion,
    rule: FunctionPolicy,
    space: Variables,
    budget: float | None,
    rng: np.random.Generator,
) -> tuple[list[CandidateScores], bool]:
    """Each round has fewer candidates, on more paths of new noise."""
    evaluator, trials = MonteCarlo(task, criterion, [rule]), min(space.size, usual_trials(space))

    def scorer(paths: float) -> SimulatedCandidateScores:
        return SimulatedCandidateScores(rule, evaluator, paths, int(rng.integers(2**31)))

    pilot, simulator = scorer(2), evaluator.simulator
    for _ in range(20):
        if pilot(space.sample(rng)) > -np.inf and len(pilot.best(3)) == 3:
            break
    steps = pilot.samples / 2 / max(len(pilot.best(3)), 1) or steps_of(simulator, criterion)
    usual = _BUDGETS[(not simulator.expensive) + simulator.follows_compiled]
    if task.problem and callable(task.problem.start):  # it runs in Python, once for each path
        usual = min(usual, _BUDGETS[0] * steps)
    budget = budget or usual / max(simulator.dimension / 4, 1)
    rounds: list[CandidateScores] = [scorer(min(budget / 2 / trials, budget / 100) / steps)]
    exhaustive = search(rounds[0], space, max(min(trials, budget / 2 / steps), 32), rng)
    for best in rounds[0].best(1):
        rule.choose(np.array(best))
        with contextlib.suppress(ModelError):  # so that later rounds are long enough to settle
            [returns] = evaluator.run_long_enough(min(budget, evaluator.budget) / 10, rng)
            steps = returns.lengths.mean()
    for count, share in _ROUNDS:
        spare = 0 if exhaustive or len(rounds) > 1 else 12 * len(space.columns)
        later = scorer(max(share * budget / (count + spare) / steps, rounds[-1].paths))
        for candidate in rounds[-1].best(count):
            later(candidate)
        for best in later.best(1) if spare else ():
            polish(later, space, best, count + spare)
        rounds.append(later)
    return rounds, exhaustive


def _winner(rounds: list[CandidateScores], space: Variables) -> Candidate:
    faults = {key: fault for scorer in rounds for key, fault in scorer.faults.items()}
    tried = len({key for scorer in rounds for key in scorer.scores})
    for key, fault in list(faults.items())[-1:]:
        example = f"With {space.describe(key)}: {fault}"
        if not rounds[-1].best(1):
            raise ModelError(f"No parameters were found for which the rule works. {example}")
        warn(f"{len(faults):,} of {tried:,} candidates were ruled out, as trials shows. {example}")
    return rounds[-1].best(1)[0]


def _trials(rounds: list[CandidateScores], space: Variables) -> "pandas.DataFrame":
    """Each candidate as of the last round that it reached."""
    import pandas

    reached = {key: k for k, scorer in enumerate(rounds) for key in scorer.scores}
    ranks = {key: (key in rounds[k].faults, -k, -rounds[k](key)) for key, k in reached.items()}
    keys = sorted(reached, key=ranks.__getitem__)
    rows, owners = np.array(keys), [rounds[reached[key]] for key in keys]
    columns = {
        "score": [scorer.scores[key] for key, scorer in zip(keys, owners, strict=True)],
        "paths": [scorer.paths for scorer in owners],
        "fault": [scorer.faults.get(key, "") for key, scorer in zip(keys, owners, strict=True)],
    }
    names = [f"parameters.{name}" if name in columns else name for name in space.names]
    return pandas.DataFrame(
        {name: space.column(k, rows[:, k]) for k, name in enumerate(names)} | columns
    )
