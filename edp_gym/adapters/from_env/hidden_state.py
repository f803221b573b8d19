"""Finds what an observation hides, and whether values may average over it.

They may if the hidden part at an observation does not vary with how that was reached. Two kinds
of value pass: one that is dealt at reset and never steers the episode, as a face-down card, and
one that each step draws anew. A counter or a gauge is neither.
"""

import contextlib
import functools
import numbers
import pickle
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any

import numpy as np

from edp_gym import progress
from edp_gym.adapters.from_env import env_api, statistical_tests
from edp_gym.adapters.from_env.attributes import Leaves, Route, plain_pickle
from edp_gym.adapters.from_env.hook import Restorer, whole_numbers
from edp_gym.adapters.from_env.random_play import Outcome, PlayedStep, RandomPlay, same
from edp_gym.aliases import Env
from edp_gym.errors import HiddenStateError
from edp_gym.models.model import TERMINATED
from edp_gym.models.noise import probe_pairs

_MOST_PAIRS = 5000


class Counters:
    """The numbers in an env that only rise or only fall, and that the observation does not fix."""

    def __init__(self, env: Env) -> None:
        self._leaves = Leaves(env)
        numeric = (r for r in self._leaves.routes if isinstance(self._leaves.read(r), numbers.Real))
        self._readings: dict[Route, list[Any]] = {route: [] for route in numeric}
        self._counters: list[Route] = []

    def note(self) -> None:
        """Record the attributes' values. Call it before each step of play."""
        for route, readings in self._readings.items():
            readings.append(self._leaves.read(route))

    def find(self, steps: list[PlayedStep]) -> None:
        states, within = [step.state for step in steps], [step.age > 0 for step in steps[1:]]
        for route, readings in self._readings.items():
            if not all(isinstance(reading, numbers.Real) for reading in readings):
                continue
            with np.errstate(invalid="ignore"):
                moves = np.diff(np.array(readings, float))[within]
            loose = len(set(zip(states, readings, strict=True))) > len(set(states))
            if loose and (moves > 0).any() != (moves < 0).any():
                self._counters.append(route)

    def require_idle(self, restorer: Restorer) -> None:
        """Require each state-action pair to act alike at the counters' lowest and highest."""
        lowest = {route: min(self._readings[route]) for route in self._counters}
        highest = {route: max(self._readings[route]) for route in self._counters}
        for pair in probe_pairs(restorer.numbered.feasible, _MOST_PAIRS).tolist() if lowest else ():
            step = functools.partial(self._step, restorer, pair)
            if (early := step(lowest)) != step(highest) and early == step(lowest):
                routes = [r for r in lowest if step(lowest | {r: highest[r]}) != early]
                seen = {Leaves.name(route): self._readings[route] for route in routes or lowest}
                raise refusal(seen, BUILDS_UP)

    def _step(self, restorer: Restorer, pair: int, readings: dict[Route, Any]) -> Any:
        numbered = restorer.numbered
        state, action = divmod(pair, numbered.actions.size)
        restorer.to(state)(pair)
        for route, reading in readings.items():
            self._leaves.write(route, reading)
        progress.count_step()
        observation, reward, terminated, *_ = env_api.step(
            numbered.core, numbered.actions.point(action)
        )
        return terminated or numbered.states.key(observation), f"{reward:.6g}"


BUILDS_UP = "which builds up as the episode goes, and so on the episode's past"
_STEPS, _EXAMPLES, _REPEATS, _MOST_ENTRIES = 3000, 60, 300, 16


class HiddenPart:
    """An env's hidden state, inferred from the steps that differ when repeated after a restore.

    Attributes:
        routes: the attributes that account for those differences.
        explained: whether they account for all that were tried.
    """

    def __init__(
        self,
        play: RandomPlay,
        steps: list[PlayedStep],
        restore: Callable[[PlayedStep], object],
        differing: dict[int, Outcome],
    ) -> None:
        enough = max(_STEPS, list(differing)[:_EXAMPLES][-1] + 1)
        steps, differing = steps[:enough], {k: differing[k] for k in differing if k < enough}
        self._play, self._steps, self._restore, self._differing = play, steps, restore, differing
        self._leaves = Leaves(play.numbered.core)
        self._natural = [self._read(self._leaves.routes) for _ in play.replay(steps)]
        self.routes: list[Route] = []
        examples = list(differing)[:: max(1, len(differing) // _EXAMPLES)]
        self.explained = all(self._account_for(k) for k in examples)

    def _read(self, routes: list[Route]) -> dict[Route, bytes | None]:
        return {route: plain_pickle(self._leaves.read(route)) for route in routes}

    def _reproduces(self, k: int, routes: list[Route]) -> bool:
        """Whether the restored env, given these values of the natural one, repeats step k."""
        self._restore(self._steps[k])
        try:
            for route in routes:
                self._leaves.write(route, pickle.loads(self._natural[k][route] or b""))
            return same(self._play.repeat(self._steps[k]), self._steps[k].outcome)
        except Exception:  # the mixture is no state of the env
            return False

    def _account_for(self, k: int) -> bool:
        if self.routes and self._reproduces(k, self.routes):
            return True
        self._restore(self._steps[k])
        restored = self._read(self._leaves.routes)
        suspects = [
            r for r in restored if restored[r] != self._natural[k][r] and r not in self.routes
        ]
        if not self._reproduces(k, self.routes + suspects):
            return False
        for route in list(suspects):
            fewer = [other for other in suspects if other != route]
            suspects = fewer if self._reproduces(k, self.routes + fewer) else suspects
        self.routes += suspects
        return True

    def follows_from_the_observation(self) -> bool:
        """Whether the observation fixes these attributes, so that it is restoring that fails."""
        seen = {
            (step.state, *map(held.get, self.routes))
            for step, held in zip(self._steps, self._natural, strict=True)
        }
        return bool(self.routes) and len(seen) == len({step.state for step in self._steps})

    def objection(self, excused: Collection[str] = ()) -> str | None:
        """Why values may not average over the hidden state, or None if they may."""
        for route in self.routes:
            if Leaves.name(route) not in excused and (objection := self._objection_to(route)):
                return objection
        return None if self.explained else "which may carry the episode's past"

    def _objection_to(self, route: Route) -> str | None:
        held, steps = [natural[route] for natural in self._natural], self._steps
        going_on = [k for k in range(len(steps) - 1) if steps[k + 1].age]
        if all(held[k] == held[k + 1] for k in going_on):
            if any(steps[k].outcome[0] != other[0] for k, other in self._differing.items()):
                return "which lasts and steers the episode, and so on the episode's past"
            visits = {(step.origin, step.state): k for k, step in reversed(list(enumerate(steps)))}
            counted = sorted(visits.values())  # an episode's visits are no independent draws
        elif self._is_drawn_anew(route, going_on):
            counted = list(range(len(steps)))
        else:
            return BUILDS_UP
        if self._depends_on_history(route, counted):
            return "which varies with the way there, and so on the episode's past"
        return None

    def _is_drawn_anew(self, route: Route, going_on: list[int]) -> bool:
        """Whether a step with the same seed leaves the same value, whichever it found."""
        agrees: dict[bool, list[bool]] = {True: [], False: []}
        for k in going_on:
            self._restore(step := self._steps[k])
            if self._read([route])[route] != self._natural[k][route]:
                following, _ = self._play.repeat(step)
                if following != TERMINATED:
                    anew = self._read([route])[route] == self._natural[k + 1][route]
                    agrees[following == step.outcome[0]].append(anew)
            if len(agrees[True]) >= _REPEATS or False in agrees[True]:
                break
        return all(agrees[True] or agrees[False] or [False])

    def _depends_on_history(self, route: Route, counted: list[int]) -> bool:
        steps, held = self._steps, [self._natural[k][route] for k in counted]
        values: list[Any] = [(code, 0) for code in statistical_tests.codes(held)]
        if len(set(held)) > len(held) / 4:  # too many to count, so they go by their size
            with contextlib.suppress(TypeError, ValueError):
                values = [(0, float(np.sum(pickle.loads(value or b"")))) for value in held]
        features: list[Callable[[int], Hashable]] = [
            lambda k: int(np.log2(1 + steps[k].age)),
            lambda k: steps[k - steps[k].age].state,
            lambda k: steps[k].age and steps[k - 1].action + 1,
            lambda k: steps[k].age and steps[k - 1].state + 1,
        ]
        states = [steps[k].state for k in counted]
        return any(
            statistical_tests.depends(states, list(map(feature, counted)), values)
            for feature in features
        )

    def readings(self) -> dict[str, list[Any]]:
        """The values that its attributes were seen to take."""
        return {
            Leaves.name(route): [pickle.loads(held) for n in self._natural if (held := n[route])]
            for route in self.routes
        }


def history_matters(steps: list[PlayedStep]) -> bool:
    """Test the Markov property: whether outcomes depend on the time, or on earlier steps."""
    pairs, outcomes = [(s.state, s.action) for s in steps], [s.outcome for s in steps]
    lasts: dict[Any, Outcome] = {}
    echoes: list[Any] = []
    for step, pair in zip(steps, pairs, strict=True):
        echoes.append(lasts.get((step.origin, pair), (None,))[0])
        lasts[step.origin, pair] = step.outcome
    ages = [int(np.log2(1 + step.age)) for step in steps]
    before = [step.age and steps[k - 1].action + 1 for k, step in enumerate(steps)]
    repeats = [
        (p, last, now[0])
        for p, last, now in zip(pairs, echoes, outcomes, strict=True)
        if last is not None
    ]
    return statistical_tests.too_alike(
        repeats, Counter(zip(pairs, (end for end, _ in outcomes), strict=True))
    ) or any(
        statistical_tests.depends(pairs, labels, outcomes) for labels in (echoes, ages, before)
    )


def refusal(readings: dict[str, list[Any]], objection: str) -> HiddenStateError:
    """The error for a non-Markov observation. `readings` are of the attributes at fault."""
    how = ""
    ranges = {name: _ranges(seen) for name, seen in readings.items()}
    if ranges and all(ranges.values()):
        given = (f"{k}={v}" if k.isidentifier() else f"**{ {k: v} }" for k, v in ranges.items())
        how = f", as by edp_gym.Reveal(env, {', '.join(given)}) if those are all its values"
    return HiddenStateError(
        f"The observation is not the whole state: what follows it depends on {named(readings)}, "
        f"{objection}. Add it to the observation{how}. To average over it all the same, and get "
        "values that may be wrong, use as_model(env, average_hidden=True)."
    )


def _ranges(seen: list[Any]) -> range | list[range] | None:
    """For `Reveal`, if it can take these values."""
    rows: list[Any] = list(map(whole_numbers, seen))
    if None in rows or len(set(map(len, rows))) != 1 or not 0 < len(rows[0]) <= _MOST_ENTRIES:
        return None
    ranges = [range(min(column), max(column) + 1) for column in zip(*rows, strict=True)]
    return ranges if ranges[1:] else ranges[0]


def named(attributes: Iterable[str]) -> str:
    names = " and ".join(map(repr, attributes))
    return f"its attribute {names}" if names else "something else that it keeps"
