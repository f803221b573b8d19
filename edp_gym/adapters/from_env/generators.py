"""The random generators that an env draws from: its own, and the global ones."""

import contextlib
import copy
import functools
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from edp_gym.adapters.from_env.attributes import GENERATORS, Route, attributes, children_of
from edp_gym.adapters.from_env.wrappers import layers
from edp_gym.aliases import Env
from edp_gym.runtime.rng.global_generators import GLOBAL_GENERATORS, is_global
from edp_gym.runtime.rng.lazy_uniform import NotDiscreteError

_MIXER = 0x2360ED051FC65DA44385DF649FCCF645


class Generators:
    """The generators that an env owns, wherever it keeps them, and any others that it draws from.

    Args:
        shared: those others, such as the global ones.
    """

    def __init__(self, env: Env, shared: Sequence[Any] = ()) -> None:
        self.shared = list(shared)
        env.unwrapped.np_random  # noqa: B018 (made on first use)
        self._layers = list(layers(env))
        self._paths = [
            path
            for path, thing in attributes(env)
            if isinstance(thing, GENERATORS) and not is_global(thing)
        ]
        self._paths.sort(key=lambda path: path[1:] != ("_np_random",))
        self._last: tuple[list[Any], Callable[[int], object]] = [], int

    def current(self) -> list[Any]:
        """An env may replace a generator, so each is looked up again."""
        generators = []
        for path in self._paths:
            try:
                generators.append(self._holder(path)[path[-1]])
            except LookupError:
                generators.append(None)
        return generators + self.shared

    def _holder(self, path: Route) -> Any:
        holder = children_of(self._layers[path[0]])
        for key in path[1:-1]:
            holder = children_of(holder[key])
        return holder

    @contextlib.contextmanager
    def replaced(self, other: Any) -> Iterator[None]:
        """Put `other` in place of each NumPy `Generator`, under all the names that lead to it."""
        holders = [self._holder(path) for path in self._paths] + list(map(vars, self._layers))
        places = [
            (holder, key, thing)
            for holder in holders
            if isinstance(holder, dict)
            for key, thing in holder.items()
            if isinstance(thing, np.random.Generator)
        ]
        for holder, key, _ in places:
            holder[key] = other
        try:
            yield
        finally:
            renewed = [key for holder, key, _ in places if holder[key] is not other]
            for holder, key, thing in places:
                holder[key] = thing
        if renewed:
            raise NotDiscreteError(f"it makes a new generator, {renewed[0]}")

    def reseed(self, seed: int) -> None:
        now = self.current()
        if list(map(id, now)) != list(map(id, self._last[0])):
            self._last = now, self.reseeder()
        self._last[1](seed)

    def reseeder(self) -> Callable[[int], object]:
        """A fast `reseed`, for as long as the env keeps the same generator objects."""
        each = [_reseeder(generator, k) for k, generator in enumerate(self.current())]
        return each[0] if len(each) == 1 else lambda seed: [reseed(seed) for reseed in each]

    def states(self, generators: list[Any] | None = None) -> list[Any]:
        return [state_of(generator) for generator in generators or self.current()]

    def stratified_seeds(self, n: int, rng: np.random.Generator) -> list[int]:
        """For each nth of [0, 1), a random seed after which the env's `random()` falls in it."""
        return [seeds[0] for seeds in self._by_stratum(n, 1, rng).values()]

    def ordered_seeds(self, n: int, rng: np.random.Generator) -> list[int]:
        """Stratified seeds, in order. Several share a stratum, since the last are slow to fill."""
        each = min(max(n // 256, 1), 16)
        by_stratum = self._by_stratum(n // each, each, rng)
        leftover = rng.integers(2**53, size=n % each).tolist()
        return [
            *(seed for stratum in sorted(by_stratum) for seed in by_stratum[stratum]),
            *leftover,
        ]

    def _by_stratum(self, strata: int, each: int, rng: np.random.Generator) -> dict[int, list[int]]:
        """The strata are of a shared generator if there is one, and otherwise of `np_random`."""
        scratch = copy.deepcopy(self.shared[0]) if self.shared else np.random.default_rng(0)
        reseed = _reseeder(scratch, len(self._paths) if self.shared else 0)
        by_stratum, missing = dict[int, list[int]](), strata * each
        while missing:
            for seed in rng.integers(2**53, size=strata).tolist():
                reseed(seed)
                if len(seeds := by_stratum.setdefault(int(strata * scratch.random()), [])) < each:
                    seeds.append(seed)
                    missing -= 1
        return by_stratum

    def __getstate__(self) -> dict[str, Any]:
        """A worker has global generators of its own."""
        places = [GLOBAL_GENERATORS.index(generator) for generator in self.shared]
        return vars(self) | {"shared": places, "_last": ([], int)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, shared=[GLOBAL_GENERATORS[k] for k in state["shared"]])


def generators_outside(env: Env) -> list[Any]:
    """The generators of an env's classes and of their modules, and the global ones."""
    kinds = [kind for layer in layers(env) for kind in type(layer).__mro__]
    scopes: list[Any] = [vars(kind) for kind in kinds]
    scopes += [getattr(scope.get("step"), "__globals__", {}) for scope in scopes]
    by_name = {
        name: thing
        for scope in scopes
        for name, thing in list(scope.items())
        if isinstance(thing, GENERATORS) and not is_global(thing)
    }
    return [*(by_name[name] for name in sorted(by_name)), *GLOBAL_GENERATORS]


@functools.lru_cache(2**14)
def _pcg_state(seed: int) -> Any:
    """A PCG64 state: ten times as fast as hashing the seed, and as good for random seeds."""
    state = {"state": (seed + 1) ** 2 * _MIXER % 2**128, "inc": (2 * seed * _MIXER + 1) % 2**128}
    return {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}


def _reseeder(generator: Any, offset: int) -> Callable[[int], object]:
    if isinstance(generator, np.random.Generator):
        bits: Any = generator.bit_generator
        if isinstance(generator.bit_generator, np.random.PCG64):
            return lambda seed: setattr(bits, "state", _pcg_state(seed + offset))
        return lambda seed: setattr(bits, "state", type(bits)(seed + offset).state)
    if isinstance(generator, np.random.RandomState):
        kind: Any = generator.get_state(legacy=False)["bit_generator"]
        if kind != "MT19937":  # the only kind that has `seed`
            return lambda seed: generator.set_state(getattr(np.random, kind)(seed + offset).state)
    if hasattr(generator, "seed"):
        return lambda seed: generator.seed((seed + offset) % 2**32)
    return lambda seed: None


def state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        return bits.state if isinstance(bits, np.random.PCG64) else str(bits.state)
    if isinstance(generator, np.random.RandomState):
        state: Any = generator.get_state(legacy=False)
        return str({name: np.ravel(part)[:4] for name, part in state["state"].items()})
    return str(hash(generator.getstate()[1])) if isinstance(generator, random.Random) else ""
