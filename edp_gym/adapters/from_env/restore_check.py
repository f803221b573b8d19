"""Finds a way to put an env in a state, and makes sure that it gives the env's own behaviour.

The main test is paired. A step of natural play is repeated from a restored state with the same
seed, and must come out the same. If it does not, something is hidden from the observation, and
`hidden_state` decides whether that matters.
"""

from collections.abc import Callable

from edp_gym.adapters.from_env import hidden_state, statistical_tests
from edp_gym.adapters.from_env.copying import Copier
from edp_gym.adapters.from_env.hidden_state import Counters
from edp_gym.adapters.from_env.hook import Hook, echo
from edp_gym.adapters.from_env.numbered_env import NumberedEnv
from edp_gym.adapters.from_env.random_play import Outcome, PlayedStep, RandomPlay, same
from edp_gym.adapters.from_env.wrappers import active_wrappers
from edp_gym.errors import HiddenStateError, ModelError
from edp_gym.models.model import TERMINATED
from edp_gym.runtime.rng.global_generators import GlobalDraws, global_generators_kept

HOOK_CURE = (
    'Implement reset(options={"state": observation}), or wrap the env in edp_gym.ResetToState.'
)


class CannotRestoreError(ModelError):
    """The env has no hook, and snapshots of it do not work."""


# In steps of play. No verdict depends on the clock.
CHECKED_STEPS, _FOR_STATISTICS = 1500, 7500


class RestoreCheck:
    """Checks that an env can be restored to its states. Raises `ModelError` for a fault.

    Attributes:
        has_hook: if not, `copier` works.
        seeded: whether all its randomness comes from generators that we can seed.
        hook_gives_masks: whether a state's mask can be read straight after the hook.
        hidden: whether the env has state that the observation lacks, which values average over.
        averaged: the assumption that this rests on.
        notes, warnings: findings for a report, and those that the user is warned of.
    """

    def __init__(self, numbered: NumberedEnv, average_hidden: bool = False) -> None:
        self.numbered, self._average_hidden = numbered, average_hidden
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.seeded = True
        self.hidden, self.hook_gives_masks, self.averaged = False, True, ""
        with global_generators_kept():
            self._random = RandomPlay(numbered)
            self.generators = self._random.generators
            self.copier = Copier(numbered.core, self.generators)
            self.counters = Counters(numbered.core)
            self.steps = self._play()
            self.repeatable = self._is_repeatable()
            self.has_hook = self._find_hook()
            restore = self._prepare_hook() if self.has_hook else self._prepare_copies()
            self._compare(restore)
        if self.generators.shared:
            self.warnings.append(
                "The env draws from a global generator (np.random or random), whose outcomes can "
                "only be sampled. With self.np_random, discrete draws would give an exact answer."
            )

    def _play(self) -> list[PlayedStep]:
        steps = []
        with GlobalDraws() as draws:
            for step in self._random.play(CHECKED_STEPS, before=self.counters.note):
                steps.append(step)
                if len(steps) in (3, 30, 300):  # a reset might undo a change
                    self.copier.changed()
        self.copier.changed()
        if late := [
            generator for generator in draws.seen if generator not in self.generators.shared
        ]:
            self.generators.shared += late
            self.counters = Counters(self.numbered.core)
            return self._play()
        self.counters.find(steps)
        return steps

    def _is_repeatable(self) -> bool:
        for step in self.steps[:200]:
            elsewhere = step.age == 0 and self._random.reset(step.origin) != step.state
            if elsewhere or not same(self._random.repeat(step), step.outcome):
                self.warnings.append(
                    "The same seed and actions gave two different episodes, so a seed does not "
                    "fix the result, and hidden state may go unnoticed. Draw from "
                    "self.np_random, call super().reset(seed=seed), and reset all else."
                )
                return False
        return True

    def _find_hook(self) -> bool:
        states = self.numbered.states
        met = list(dict.fromkeys(step.state for step in self.steps))
        asked = (met[:10] + met[-10:]) * (1 if len(met) > 10 else 10)
        echoed = [self._echoes(state) for state in asked[:40]]
        if all(echoed) and len(met) == 1 and states.size > 1:
            echoed = [any(self._echoes(s) for s in range(min(states.size, 10)) if s != met[0])]
        if not all(echoed):
            wrappers = active_wrappers(self.numbered.core)
            why = f", perhaps because of {', '.join(wrappers)}" if wrappers else ""
            self.notes.append(f'reset ignores or changes options["state"]{why}.')
        return all(echoed)

    def _echoes(self, state: int) -> bool:
        numbered, feasible = self.numbered, self.numbered.feasible[state]
        try:
            result = echo(numbered.core, numbered.states.point(state))
            if result and feasible.any() and not feasible.all():
                self.hook_gives_masks &= numbered.masks.read(*result) is not None
            return result is not None and numbered.states.index(result[0]) == state
        except Exception:
            return False

    def _prepare_hook(self) -> Callable[[PlayedStep], object]:
        hook = Hook(self.numbered, self.generators)
        for step in self.steps[:: max(1, len(self.steps) // 20)]:
            hook.to(step.state)(1)
            before = self.generators.states()
            self.numbered.state = step.state
            self.numbered.step(step.action)
            drew = self.generators.states() != before
            hook.to(step.state)(2)
            if drew and self.generators.states() == before:
                raise ModelError(
                    "Each reset gives the env the same random numbers again, so every draw from a "
                    "state would be the same. Seed only when a seed is given: "
                    "super().reset(seed=seed)."
                )
        if not self.warnings and self._seeded_draws(hook) != self._seeded_draws(hook):
            self.seeded = False
            self.warnings.append(
                "A reset without a seed gives the env new entropy, so a seed does not fix the "
                "result. Draw from self.np_random, and call super().reset(seed=seed)."
            )
        return lambda step: hook.to(step.state)(step.seed // 2)

    def _seeded_draws(self, hook: Hook) -> list[Outcome]:
        hook.seed(1)
        outcomes = []
        for step in self.steps[:100]:
            hook.to(step.state)(step.seed)
            self.numbered.state = step.state
            outcomes.append(self.numbered.step(step.action)[:2])
        return outcomes

    def _prepare_copies(self) -> Callable[[PlayedStep], object]:
        """Replay the episodes, and copy the env where each state first appears."""
        firsts = {step.state: k for k, step in reversed(list(enumerate(self.steps)))}
        copies: dict[int, bytes] = {}
        try:
            if self.repeatable:
                for k in self._random.replay(self.steps[: max(firsts.values()) + 1]):
                    if firsts[self.steps[k].state] == k:
                        copies[self.steps[k].state] = self.copier.dump()
            else:

                def keep() -> None:
                    if self.numbered.state not in copies:
                        copies[self.numbered.state] = self.copier.dump()

                self.steps = list(self._random.play(CHECKED_STEPS, before=keep))
            for state, k in list(firsts.items())[:200] if self.repeatable else ():
                self.copier.restore(copies[state])
                if not same(self._random.repeat(self.steps[k]), self.steps[k].outcome):
                    raise ModelError(
                        "a copy of it loses its state (is some kept in a global, a class "
                        "attribute, a closure or a C library?)"
                    )
        except ModelError as error:
            raise CannotRestoreError(
                f'The env cannot be put in a state: its reset ignores options["state"], and '
                f"{error}. {HOOK_CURE}"
            ) from None
        return lambda step: self.copier.restore(copies[step.state])

    def _compare(self, restore: Callable[[PlayedStep], object]) -> None:
        restored = []
        for step in self.steps:
            restore(step)
            restored.append(self._random.repeat(step))
        differing = {
            k: other for k, other in enumerate(restored) if not same(self.steps[k].outcome, other)
        }
        if not differing:
            return
        self._refuse_time_limit([(self.steps[k], other) for k, other in differing.items()])
        example, readings, objection = self.steps[min(differing)], {}, None
        if self.repeatable:
            part = hidden_state.HiddenPart(self._random, self.steps, restore, differing)
            readings, objection = part.readings(), part.objection(self._excused())
            if self.has_hook and part.follows_from_the_observation():
                raise self._faulty_hook(example, hidden_state.named(readings))
        if not objection:
            more = list(self._random.play(max(0, _FOR_STATISTICS - len(self.steps))))
            if hidden_state.history_matters(self.steps + more):
                objection = "and so on the episode's past"
        if objection and not (self._average_hidden and self.repeatable):
            raise hidden_state.refusal(readings, objection)
        if (
            not objection
            and (self.has_hook or not self.repeatable)
            and self._behaves_otherwise(restored)
        ):
            raise self._faulty_hook(example, hidden_state.named(readings))
        if self.repeatable:
            self._average_over(hidden_state.named(readings), objection)

    def _excused(self) -> tuple[str, ...]:
        """Blackjack's hand matters beyond its sum only where a natural meets a dealer's 21."""
        kinds = type(self.numbered.core.unwrapped).__mro__
        known = any(kind.__module__ == "gymnasium.envs.toy_text.blackjack" for kind in kinds)
        return ("player",) if known else ()

    def _average_over(self, what: str, objection: str | None) -> None:
        self.hidden = True
        self.averaged = f"what the observation hides ({what}) does not vary with the way there"
        if objection and self.has_hook:  # it would give the hidden part its first value every time
            self.has_hook = False
            self._prepare_copies()
        verdict = "That was not seen to vary with the way there, so values average over it."
        if any(repr(name) in what for name in self._excused()):
            verdict = "Values average over the face-down card, and over whether a 21 is a natural."
        if objection:
            verdict = "Values average over that as in random play, and may be wrong for any policy."
        self.warnings.append(
            f"The observation is not the whole state: what follows it also depends on {what}. "
            + verdict
        )

    def _refuse_time_limit(self, differing: list[tuple[PlayedStep, Outcome]]) -> None:
        ages = {step.age for step, _ in differing}
        only_terminations = all(
            step.outcome[0] == TERMINATED != other[0] for step, other in differing
        )
        never_outlived = max(step.age for step in self.steps) == min(ages)
        if (
            self.repeatable
            and len(ages) == 1
            and only_terminations
            and never_outlived
            and min(ages)
        ):
            raise HiddenStateError(
                f"The env returns terminated=True after {min(ages) + 1} steps, whatever its state. "
                "That is a time limit, not termination: return it as truncated=True. If the "
                "horizon really is finite, add the time to the observation."
            )

    def _behaves_otherwise(self, restored: list[Outcome]) -> bool:
        pairs = [(step.state, step.action) for step in self.steps]
        natural = [step.outcome for step in self.steps]
        certain = len(set(zip(pairs, natural, strict=True))) == len(set(pairs)) < len(pairs) / 3
        labels = [False] * len(pairs) + [True] * len(pairs)
        return (certain and self.repeatable) or statistical_tests.depends(
            pairs * 2, labels, natural + restored
        )

    def _faulty_hook(self, example: PlayedStep, what: str) -> ModelError:
        return ModelError(
            "Once put in a state, the env behaves otherwise than when it gets there by itself (for "
            f"example in state {self.numbered.states.name(example.state)}; the difference is in "
            f"{what}). The hook must set the whole state, and nothing later in reset, or in a "
            "wrapper, may overwrite it."
        )
